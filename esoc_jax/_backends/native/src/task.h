// The interface between the XLA binding and the per-instruction-set kernels.
#pragma once

#include <cstddef>
#include <cstdint>

namespace esoc {

enum class Operation {
  kProject,
  kJacobianProduct,
  kMonotone,
  kDistance,
  kContains,
  kSlopePullback,
  kSmoothed
};
enum class Storage { kFloat16, kBFloat16, kFloat32, kFloat64 };

// Row-major arrays z (rows, p) and w (rows, q). When the task is packed, z is the one
// array (rows, p + q) and w is unused.
struct Point {
  void* z = nullptr;
  void* w = nullptr;
};

struct Task {
  Operation operation = Operation::kProject;
  Storage storage = Storage::kFloat32;
  int64_t p = 0;
  int64_t q = 0;
  bool packed = false;
  bool negate = false;  // work at (-z, -w), which turns the polar part into P_M(z, w)
  Point input;
  Point tangent;
  Point primal;  // the outputs; a null z skips one
  Point dual;
  // These four are optional, and are float32 unless the storage is float64.
  const void* slopes = nullptr;     // (p) if shared, else (rows, p)
  const void* smoothing = nullptr;  // (rows)
  void* scale = nullptr;            // (rows): ActiveSet or SmoothedRoot in operations.py
  void* cut = nullptr;              // (rows)
  bool shared_slopes = false;
  // Distances in the stored format, memberships as bytes, or (rows, p) like the slopes.
  void* value = nullptr;
  double rtol = 0;  // for memberships
  double atol = 0;
};

constexpr size_t kScratchAlignment = 64;

// Lets one very long row use every thread.
struct Helpers {
  // Calls work(context, i) for each i below count, and returns when all have ended.
  virtual void ForEach(int count, void (*work)(void*, int), void* context) = 0;

 protected:
  ~Helpers() = default;
};

// One build of the kernel.
struct Variant {
  const char* name;
  size_t (*scratch_bytes)(const Task&);
  // Touches no memory outside rows [begin, end), so threads may share a task. The
  // helpers may be null.
  void (*run)(const Task&, int64_t begin, int64_t end, void* scratch, Helpers*);
};

// The variants that this processor can run, fastest first, then a null pointer.
const Variant* const* SupportedVariants();

}  // namespace esoc
