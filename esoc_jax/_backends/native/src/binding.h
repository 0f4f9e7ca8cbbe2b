// The XLA binding of the projections. library.py sends the buffers in the order they are
// read here.
#pragma once

#include <array>
#include <optional>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "task.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace esoc {
namespace {

namespace ffi = xla::ffi;

// Bits of the `flags` attribute.
enum Flag {
  kPacked = 1,
  kNegate = 2,
  kPrimal = 4,
  kDual = 8,
  kSloped = 16,
  kResiduals = 32,
  kValue = 64,
  kSlabs = 128,  // the arrays are (outer, width, inner)
};

// A large result is fresh memory, and faulting it in by small pages costs more than the
// projection does. NumPy gives the same advice for its large arrays.
ffi::AnyBuffer AdviseHugePages(ffi::AnyBuffer buffer) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  if (buffer.size_bytes() >= 4 * kHugePage) {
    const auto data = reinterpret_cast<uintptr_t>(buffer.untyped_data());
    const uintptr_t begin = (data + kHugePage - 1) & -kHugePage;
    const uintptr_t end = (data + buffer.size_bytes()) & -kHugePage;
    madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
  }
#endif
  return buffer;
}

ffi::Error NotAFloat() {
  return ffi::Error::InvalidArgument("z must be a float of 16, 32 or 64 bits.");
}

ffi::Error OutOfMemory() {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                    "No memory for the kernel's working space.");
}

std::optional<Storage> StorageOf(const ffi::AnyBuffer& buffer) {
  switch (buffer.element_type()) {
    case ffi::F16:
      return Storage::kFloat16;
    case ffi::BF16:
      return Storage::kBFloat16;
    case ffi::F32:
      return Storage::kFloat32;
    case ffi::F64:
      return Storage::kFloat64;
    default:
      return std::nullopt;
  }
}

// Smaller results may still be in the cache when the next operation reads them.
constexpr int64_t kStreamedBytes = 16 << 20;

ffi::Error CallKernel(const Kernel& kernel, ffi::ThreadPool pool, ffi::RemainingArgs args,
                      ffi::RemainingRets results, int64_t operation, int64_t p, int64_t q,
                      int64_t flags, double rtol, double atol) {
  Task task;
  task.operation = static_cast<Operation>(operation);
  task.p = p;
  task.q = q;
  task.rtol = rtol;
  task.atol = atol;
  task.packed = flags & kPacked;
  task.negate = flags & kNegate;

  size_t next_arg = 0, next_result = 0;
  const auto arg = [&] { return *args.get<ffi::AnyBuffer>(next_arg++); };
  const auto result = [&] {
    return AdviseHugePages(**results.get<ffi::AnyBuffer>(next_result++));
  };
  const auto point = [&](auto next) {
    return Point{next().untyped_data(), task.packed ? nullptr : next().untyped_data()};
  };

  const ffi::AnyBuffer z = *args.get<ffi::AnyBuffer>(0);
  const int64_t rows = z.element_count() / (task.packed ? p + q : p);
  if (rows == 0) return ffi::Error::Success();
  const std::optional<Storage> storage = StorageOf(z);
  if (!storage) return NotAFloat();
  task.storage = *storage;

  task.input = point(arg);
  const auto parameter = [&] {
    const ffi::AnyBuffer buffer = arg();
    return Parameter{buffer.untyped_data(), buffer.dimensions().size() == 1};
  };
  if (flags & kSloped) task.slopes = parameter();
  const bool is_elliptic = task.operation == Operation::kElliptic ||
                           task.operation == Operation::kEllipticProduct;
  if (is_elliptic) task.scales = parameter();
  const auto two = [](auto next) {
    return std::array{next().untyped_data(), next().untyped_data()};
  };
  const auto read_residuals = [&](auto next) {
    if (task.operation == Operation::kDistance) {
      task.gradient = point(next);
    } else if (task.operation == Operation::kMonotoneProduct) {
      task.projected = point(next);
    } else if (const auto [first, second] = two(next); task.smoothing) {
      task.root = {first, second};
    } else if (is_elliptic) {
      task.elliptic_root = {first, second};
    } else if (task.lower.data) {
      task.bounded_root = {first, second};
    } else {
      task.active_set = {first, second};
    }
  };
  if (task.operation == Operation::kSmoothed ||
      task.operation == Operation::kSmoothedProduct) {
    task.smoothing = arg().untyped_data();
  }
  if (task.operation == Operation::kBounded ||
      task.operation == Operation::kBoundedProduct) {
    task.lower = parameter();
    task.upper = parameter();
    task.max_norm = parameter();
  }
  if (next_arg < args.size()) {  // the operation is linear
    read_residuals(arg);
    task.tangent = point(arg);
  }
  if (flags & kPrimal) task.primal = point(result);
  if (flags & kDual) task.dual = point(result);
  if (flags & kResiduals) read_residuals(result);
  if (flags & kValue) task.value = result().untyped_data();
  if (flags & kSlabs) task.inner = z.dimensions().back();
  task.streams =
      rows * (p + q) * int64_t(ffi::ByteWidth(z.element_type())) >= kStreamedBytes;

  if (RunInParallel(kernel.For(task.storage), task, rows, pool))
    return ffi::Error::Success();
  return OutOfMemory();
}

// The arguments are the input, the slopes if there are any, and then the change.
ffi::Error CallOnFactors(const Kernel& kernel, ffi::ThreadPool pool,
                         ffi::RemainingArgs args, ffi::Result<ffi::AnyBuffer> result,
                         int64_t operation, int64_t block_rows, int64_t largest_block,
                         ffi::Span<const int32_t> sections,
                         ffi::Span<const int32_t> families,
                         ffi::Span<const int32_t> factors) {
  const ffi::AnyBuffer input = *args.get<ffi::AnyBuffer>(0);
  if (input.element_count() == 0) return ffi::Error::Success();
  const std::optional<Storage> storage = StorageOf(input);
  if (!storage) return NotAFloat();
  FactorsTask task;
  task.operation = static_cast<FactorsOperation>(operation);
  task.storage = *storage;
  task.width = input.dimensions().back();
  task.rows = input.element_count() / task.width;
  task.block_rows = block_rows;
  task.largest_block = largest_block;
  task.section_count = sections.size() * sizeof(int32_t) / sizeof(Section);
  task.sections = reinterpret_cast<const Section*>(sections.begin());
  task.families = reinterpret_cast<const Family*>(families.begin());
  task.factors = reinterpret_cast<const Factor*>(factors.begin());
  task.streams = int64_t(input.size_bytes()) >= kStreamedBytes;
  task.input = input.untyped_data();
  const bool has_change = task.operation != FactorsOperation::kProject;
  if (has_change) task.change = args.get<ffi::AnyBuffer>(args.size() - 1)->untyped_data();
  if (args.size() > 1u + has_change) {
    const ffi::AnyBuffer slopes = *args.get<ffi::AnyBuffer>(1);
    task.slopes = {slopes.untyped_data(), slopes.dimensions().size() == 1};
  }
  task.output = AdviseHugePages(*result).untyped_data();

  if (RunInParallel(kernel.For(task.storage), task, pool)) return ffi::Error::Success();
  return OutOfMemory();
}

}  // namespace
}  // namespace esoc
