// The interface between the XLA binding and the per-instruction-set kernels.
#pragma once

#include <cstddef>
#include <cstdint>

#include "_base/src/block_kind.h"

namespace esoc {

// As KernelId in family.py.
enum class Operation {
  kProject,
  kJacobianProduct,
  kMonotone,
  kDistance,
  kContains,
  kSlopePullback,
  kSmoothed,
  kSmoothedProduct,
  kMonotoneProduct,
  kBounded,
  kBoundedProduct,
  kElliptic,
  kEllipticProduct
};
enum class Storage { kFloat16, kBFloat16, kFloat32, kFloat64 };

// Row-major arrays z (rows, p) and w (rows, q). When the task is packed, z is the one
// array (rows, p + q) and w is unused. If the task's `inner` is not 1, every array
// (rows, width) is stored as (rows / inner, width, inner). The monotone cone
// takes no such arrays.
struct Point {
  void* z = nullptr;
  void* w = nullptr;
};

// These four are the roots of the families in _algorithms, with one number for each row.
struct ActiveSet {
  void* scale = nullptr;
  void* cut = nullptr;
};
struct SmoothedRoot {
  void* near = nullptr;
  void* rest = nullptr;
};

struct BoundedRoot {
  void* signed_scale = nullptr;
  void* t = nullptr;
};

struct EllipticRoot {
  void* multiplier = nullptr;
  void* s = nullptr;
};

// An optional array with a row for each of the task's, or one row that all share.
struct Parameter {
  const void* data = nullptr;
  bool is_shared = false;
};

struct Task {
  Operation operation = Operation::kProject;
  Storage storage = Storage::kFloat32;
  int64_t p = 0;
  int64_t q = 0;
  int64_t inner = 1;
  bool packed = false;
  bool negate = false;   // work at (-z, -w), which turns the polar part into P_M(z, w)
  bool streams = false;  // the outputs are too large for the cache, and pass it by
  Point input;
  Point projected;  // the input's projection, for the monotone cone's product
  Point tangent;
  Point primal;  // the outputs; a null z skips one
  Point dual;
  Point gradient;  // of the distance
  // These are optional, and are float32 unless the storage is float64.
  Parameter slopes, lower, upper;  // of width p
  Parameter scales;                // of width q
  Parameter max_norm;
  const void* smoothing = nullptr;  // (rows)
  ActiveSet active_set;
  SmoothedRoot root;
  BoundedRoot bounded_root;
  EllipticRoot elliptic_root;
  // Distances in the stored format, memberships as bytes, or (rows, p) like the slopes.
  void* value = nullptr;
  double rtol = 0;  // for memberships
  double atol = 0;
};

// A product of cones, as factor_table.py lays it out. A row is cut into *sections* that fit
// the cache. In each, the factors of one kind and about one size make a *family*.
struct Factor {
  int32_t start;  // within its section
  int32_t p, q;
};
struct Family {
  Kind kind;
  int32_t is_sloped;
  int32_t p, q;  // the largest
  int32_t first_factor, factors;
};
struct Section {
  int32_t start, width;
  int32_t first_family, families;
};

enum class FactorsOperation { kProject, kJacobianProduct, kStep };

// Every array is (rows, width).
struct FactorsTask {
  FactorsOperation operation = FactorsOperation::kProject;
  Storage storage = Storage::kFloat32;
  int64_t rows = 0, width = 0;
  int64_t block_rows = 1;  // a *block* is this many rows of one section
  int64_t section_count = 0;
  int64_t largest_block = 0;  // in numbers, but for sections of one long factor
  const Section* sections = nullptr;
  const Family* families = nullptr;
  const Factor* factors = nullptr;
  bool streams = false;
  const void* input = nullptr;
  const void* change = nullptr;  // a tangent, or the step that an optimizer proposes
  Parameter slopes;              // with a number for each entry of a row
  void* output = nullptr;
};

constexpr size_t kScratchAlignment = 64;

// Lets one very long row use every thread.
struct Helpers {
  // Calls work(context, i) for each i below count, and returns when all have ended.
  virtual void ForEach(int count, void (*work)(void*, int), void* context) = 0;

 protected:
  ~Helpers() = default;
};

// One build of the kernel, for one type of number.
struct Routines {
  size_t (*scratch_bytes)(const Task&);
  // Ranges that do not overlap write different memory, so threads may share a task. The
  // helpers may be null.
  void (*run)(const Task&, int64_t begin, int64_t end, void* scratch, Helpers*);
  // The same for a product of cones, whose ranges count blocks.
  size_t (*factors_scratch_bytes)(const FactorsTask&) = nullptr;
  void (*run_factors)(const FactorsTask&, int64_t begin, int64_t end,
                      void* scratch) = nullptr;
};

// The kernel for one instruction set.
struct Kernel {
  const Routines *for_floats, *for_doubles;

  const Routines& For(Storage storage) const {
    return *(storage == Storage::kFloat64 ? for_doubles : for_floats);
  }
};

}  // namespace esoc
