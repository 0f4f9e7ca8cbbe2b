// What the library exports: the handlers that XLA calls, and a few routines for Python.
#include <atomic>
#include <cstring>

#include "_backends/native/src/binding.h"
#include "solvers/src/binding.h"
#include "variants.h"

namespace esoc {
namespace {

std::atomic<const Variant*> variant{SupportedVariants()[0]};

// Calls a binding with the variant in use.
constexpr auto kInVariant = [](auto call) {
  return [call](auto... arguments) {
    if (const Variant* chosen = variant.load()) return call(*chosen, arguments...);
    return ffi::Error(ffi::ErrorCode::kFailedPrecondition,
                      "The kernel was built for another processor.");
  };
};
constexpr auto kKernel = kInVariant(CallKernel);
constexpr auto kFactors = kInVariant(CallOnFactors);
constexpr auto kConic = kInVariant(
    [](const Variant& chosen, auto... rest) { return CallConic(chosen.conic, rest...); });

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

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocKernel, esoc::kKernel,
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

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocFactors, esoc::kFactors,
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

XLA_FFI_DEFINE_HANDLER_SYMBOL(EsocConic, esoc::kConic,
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
