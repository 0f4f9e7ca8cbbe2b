// The XLA binding of the conic solver. methods/native.py sends the buffers in the order
// they are read here, each with the same number of batch axes.
#pragma once

#include "attempts.h"
#include "host.h"
#include "xla/ffi/api/ffi.h"

namespace esoc {

// An axis of length 1 is shared by all problems along it.
inline Batched AsBatched(xla::ffi::AnyBuffer buffer, int axes) {
  Batched array{buffer.untyped_data()};
  const auto dimensions = buffer.dimensions();
  int64_t stride = xla::ffi::ByteWidth(buffer.element_type());
  for (int axis = int(dimensions.size()) - 1; axis >= 0; stride *= dimensions[axis--]) {
    if (axis < axes && dimensions[axis] > 1) array.strides[axis] = stride;
  }
  return array;
}

inline xla::ffi::Error CallConic(ConicRoutine* solver, xla::ffi::ThreadPool pool,
                                 xla::ffi::RemainingArgs args,
                                 xla::ffi::RemainingRets results, int64_t operation,
                                 xla::ffi::Span<const int32_t> blocks, int64_t flags,
                                 int64_t max_steps) {
  namespace ffi = xla::ffi;
  ConicTask task;
  const OptionalArrays has = Configure(task, operation, flags);
  task.blocks = reinterpret_cast<const Block*>(blocks.begin());
  task.block_count = blocks.size() * sizeof(int32_t) / sizeof(Block);
  task.max_steps = max_steps;

  const ffi::AnyBuffer c = *args.get<ffi::AnyBuffer>(0), b = *args.get<ffi::AnyBuffer>(1);
  const ffi::AnyBuffer first_result = **results.get<ffi::AnyBuffer>(0);
  task.is_single = c.element_type() == ffi::F32;
  task.n = c.dimensions().back();
  task.m = b.dimensions().back();
  task.axes = c.dimensions().size() - 1;
  if (task.axes > kMaxBatchAxes) {
    return ffi::Error::InvalidArgument(
        "solve_conic is under too many vmaps. Merge some axes.");
  }
  for (int axis = 0; axis < task.axes; ++axis)
    task.batch[axis] = first_result.dimensions()[axis];

  size_t next_arg = 0, next_result = 0;
  const auto arg = [&] {
    return AsBatched(*args.get<ffi::AnyBuffer>(next_arg++), task.axes);
  };
  const auto result = [&] {
    return AsBatched(**results.get<ffi::AnyBuffer>(next_result++), task.axes);
  };
  const auto matrix = [&](bool is_sparse) -> BatchedMatrix {
    if (!is_sparse) return {arg(), {}, {}};
    const int64_t count = args.get<ffi::AnyBuffer>(next_arg)->dimensions().back();
    return {arg(), arg(), arg(), true, count};
  };
  task.c = arg();
  task.b = arg();
  task.A = matrix(task.A.is_sparse);
  if (task.has_p) task.P = matrix(task.P.is_sparse);
  if (has.slopes) task.slopes = arg();
  if (has.smoothing) task.smoothing = arg();
  if (has.limits) task.limits = arg();
  if (task.operation == ConicOperation::kSolve) {
    task.tolerance = arg();
    if (has.start) {
      task.start_x = arg();
      task.start_y = arg();
      task.start_s = arg();
    }
    task.x = result();
    task.y = result();
    task.s = result();
    task.objective = result();
    task.status = result();
    task.steps = result();
    task.scaling = {result(), result(), result(), result(), result()};
    task.root = result();
    if (next_result < results.size()) task.reason = result();  // old exports have none
  } else {
    task.scaling = {arg(), arg(), arg(), arg(), arg()};
    task.root = arg();
    task.rhs = arg();
    task.solution = result();
  }
  const Shortage shortage = RunInParallel(solver, task, pool);
  if (shortage == Shortage::kNone) return ffi::Error::Success();
  return ffi::Error(
      ffi::ErrorCode::kResourceExhausted,
      shortage == Shortage::kOfTime
          ? "The factors of P and A fill in, so solving would take many minutes at least. "
            "Pass method='splitting', which factorizes nothing, or 'interior_point' to "
            "insist."
          : std::string("The factors of P and A ") +
                (shortage == Shortage::kForeseen ? "would not fit" : "did not fit") +
                " in memory. Pass method='splitting', which factorizes nothing.");
}

}  // namespace esoc
