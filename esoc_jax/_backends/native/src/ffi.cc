// The XLA binding. library.py sends the buffers in the order they are read
// here.
#include "xla/ffi/api/ffi.h"

#include <array>
#include <atomic>
#include <cstring>
#include <optional>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "conic_ffi.h"
#include "conic_host.h"
#include "task.h"
#include "threads.h"

namespace esoc {
namespace {

namespace ffi = xla::ffi;

std::atomic<const Variant*> variant{SupportedVariants()[0]};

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

ffi::Error ForAnotherProcessor() {
  return ffi::Error(ffi::ErrorCode::kFailedPrecondition,
                    "The kernel was built for another processor.");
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

ffi::Error Call(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                int64_t operation, int64_t p, int64_t q, int64_t flags, double rtol,
                double atol) {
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

  if (!variant.load()) return ForAnotherProcessor();
  if (RunInParallel(*variant.load(), task, rows, pool)) return ffi::Error::Success();
  return OutOfMemory();
}

// The arguments are the input, the slopes if there are any, and then the change.
ffi::Error OnFactors(ffi::ThreadPool pool, ffi::RemainingArgs args,
                     ffi::Result<ffi::AnyBuffer> result, int64_t operation,
                     int64_t block_rows, int64_t largest_block,
                     ffi::Span<const int32_t> sections, ffi::Span<const int32_t> families,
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

  if (!variant.load()) return ForAnotherProcessor();
  if (RunInParallel(variant.load()->For(task.storage), task, pool))
    return ffi::Error::Success();
  return OutOfMemory();
}

ffi::Error Conic(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                 int64_t operation, ffi::Span<const int32_t> blocks, int64_t flags,
                 int64_t max_steps) {
  if (!variant.load()) return ForAnotherProcessor();
  return CallConic(*variant.load(), pool, args, results, operation, blocks, flags,
                   max_steps);
}

// Tells XLA that the handler has XLA's own version. library.py says why.
XLA_FFI_Error* OfAnyVersion(XLA_FFI_Handler* handler, XLA_FFI_CallFrame* frame) {
  auto* const extension = frame->extension_start;  // versions name its type differently
  if (!extension || extension->type != XLA_FFI_Extension_Metadata) return handler(frame);
  auto* const metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
  metadata->api_version = frame->api->api_version;
  metadata->traits = 0;
  metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
  return nullptr;
}

}  // namespace
}  // namespace esoc

// A first declaration marks a symbol for export. Windows ignores visibility.
#if defined(_WIN32)
#define ESOC_EXPORT extern "C" __declspec(dllexport)
#else
#define ESOC_EXPORT extern "C" __attribute__((visibility("default")))
#endif

ESOC_EXPORT XLA_FFI_Error* EsocKernel(XLA_FFI_CallFrame*);

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocKernel, esoc::Call,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int64_t>("operation")
                                  .Attr<int64_t>("p")
                                  .Attr<int64_t>("q")
                                  .Attr<int64_t>("flags")
                                  .Attr<double>("rtol")
                                  .Attr<double>("atol"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocFactors, esoc::OnFactors,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int64_t>("operation")
                                  .Attr<int64_t>("block_rows")
                                  .Attr<int64_t>("largest_block")
                                  .Attr<xla::ffi::Span<const int32_t>>("sections")
                                  .Attr<xla::ffi::Span<const int32_t>>("families")
                                  .Attr<xla::ffi::Span<const int32_t>>("factors"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocConic, esoc::Conic,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int64_t>("operation")
                                  .Attr<xla::ffi::Span<const int32_t>>("blocks")
                                  .Attr<int64_t>("flags")
                                  .Attr<int64_t>("max_steps"));

ESOC_EXPORT XLA_FFI_Error* EsocKernelOfAnyVersion(XLA_FFI_CallFrame* frame) {
  return esoc::OfAnyVersion(EsocKernel, frame);
}

ESOC_EXPORT XLA_FFI_Error* EsocFactorsOfAnyVersion(XLA_FFI_CallFrame* frame) {
  return esoc::OfAnyVersion(EsocFactors, frame);
}

ESOC_EXPORT XLA_FFI_Error* EsocConicOfAnyVersion(XLA_FFI_CallFrame* frame) {
  return esoc::OfAnyVersion(EsocConic, frame);
}

// Null if this processor can run none.
ESOC_EXPORT const char* EsocVariant() {
  return esoc::variant ? esoc::variant.load()->name : nullptr;
}

// Null removes the host.
ESOC_EXPORT void EsocSetHost(const esoc::Host* host) {
  esoc::SetHost(host ? *host : esoc::Host{});
}

ESOC_EXPORT void EsocForceAlgebra(esoc::ForcedAlgebra algebra) {
  esoc::ForceAlgebra(algebra);
}

// For tests. Returns false if this processor cannot run the variant.
ESOC_EXPORT bool EsocSelectVariant(const char* name) {
  for (auto found = esoc::SupportedVariants(); *found; ++found) {
    if (std::strcmp((*found)->name, name) == 0) {
      esoc::variant = *found;
      return true;
    }
  }
  return false;
}
