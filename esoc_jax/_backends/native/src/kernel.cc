// One build of the kernel: CMake compiles this file once per instruction set.
#include "jacobian.h"
#include "monotone.h"
#include "project.h"

namespace esoc {
namespace {

// Past these widths a tile of rows outgrows the first-level cache.
constexpr int64_t kMaxAcrossP = 64, kMaxAcrossQ = 64;

template <class Visit>
ESOC_INLINE auto WithLayout(const Task& task, Visit visit) {
  const bool across = task.p <= kMaxAcrossP && task.q <= kMaxAcrossQ;
  if (task.storage == Storage::kFloat64) {
    return across ? visit(Across<double>{}) : visit(Along<double>{});
  }
  return across ? visit(Across<float>{}) : visit(Along<float>{});
}

size_t ScratchBytes(const Task& task) {
  return WithLayout(task, [&](auto layout) -> size_t {
    const int64_t nz = layout.Vectors(task.p), nw = layout.Vectors(task.q);
    if (task.operation == Operation::kMonotone) {
      return (2 * nz + nw) * ESOC_VECTOR_BYTES + (task.p + 3) * sizeof(Pool);
    }
    return (4 * nz + 2 * nw) * ESOC_VECTOR_BYTES;
  });
}

template <class Layout, Operation kOperation, bool kSloped>
void RunTiles(const Task& task, int64_t begin, int64_t end, void* scratch) {
  Tile<Layout> tile(task);
  auto* const slopes = static_cast<Vector<typename Layout::Real>*>(scratch);
  auto* const work = slopes + (kSloped ? tile.nz : 0);
  for (int64_t row = begin; row < end; row += Layout::kRows) {
    tile.rows = {row, Min<int64_t>(Layout::kRows, end - row), end};
    if (kSloped && (row == begin || !task.shared_slopes)) tile.LoadSlopes(slopes);
    if constexpr (kOperation == Operation::kProject) {
      ProjectTile<Layout, kSloped>(tile, slopes, work);
    } else if constexpr (kOperation == Operation::kJacobianProduct) {
      JacobianProductTile<Layout, kSloped>(tile, slopes, work);
    } else {
      MonotoneTile(tile, work);
    }
  }
}

template <class Layout, Operation kOperation>
auto ChooseSlopes(const Task& task) {
  return task.slopes ? RunTiles<Layout, kOperation, true>
                     : RunTiles<Layout, kOperation, false>;
}

void Run(const Task& task, int64_t begin, int64_t end, void* scratch) {
  WithLayout(task, [&](auto layout) {
    using Layout = decltype(layout);
    switch (task.operation) {
      case Operation::kProject:
        return ChooseSlopes<Layout, Operation::kProject>(task);
      case Operation::kJacobianProduct:
        return ChooseSlopes<Layout, Operation::kJacobianProduct>(task);
      default:
        return RunTiles<Layout, Operation::kMonotone, false>;
    }
  })(task, begin, end, scratch);
}

}  // namespace

#define ESOC_QUOTE(name) #name
#define ESOC_NAME(name) ESOC_QUOTE(name)

namespace ESOC_VARIANT {
extern const Variant kVariant = {ESOC_NAME(ESOC_VARIANT), ScratchBytes, Run};
}

}  // namespace esoc
