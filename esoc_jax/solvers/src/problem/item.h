// Reads and writes one problem of a batch, in doubles.
#pragma once

#include "../algebra/dense.h"
#include "../conic_task.h"

namespace esoc {
namespace {

// One problem's items in the arrays of a task.
class Item {
 public:
  Item(const ConicTask& task, int64_t index) : task_(task) {
    for (int axis = task.axes - 1; axis >= 0; index /= task.batch[axis--]) {
      position_[axis] = index % task.batch[axis];
    }
  }

  char* Of(const Batched& array) const {
    char* data = static_cast<char*>(array.data);
    for (int axis = 0; data && axis < task_.axes; ++axis) {
      data += position_[axis] * array.strides[axis];
    }
    return data;
  }

  void Read(const Batched& array, Array to, size_t first = 0) const {
    if (to.count == 0) return;
    if (!task_.is_single) return Copy({(double*)Of(array) + first, to.count}, to);
    const float* const from = (const float*)Of(array) + first;
    for (int i = 0; i < to.count; ++i) to[i] = from[i];
  }
  void Read(const Batched& array, const Matrix& to) const {
    for (int i = 0; i < to.rows; ++i)
      Read(array, to[i].Part(0, to.columns), size_t(i) * to.columns);
  }
  double Read(const Batched& array) const { return At(Of(array), 0); }
  double At(const char* data, size_t i) const {
    return task_.is_single ? ((const float*)data)[i] : ((const double*)data)[i];
  }

  void Write(Array from, const Batched& array, size_t first = 0) const {
    if (from.count == 0) return;
    if (!task_.is_single) return Copy(from, {(double*)Of(array) + first, from.count});
    float* const to = (float*)Of(array) + first;
    for (int i = 0; i < from.count; ++i) to[i] = float(from[i]);
  }
  void Write(double value, const Batched& array) const { Write({&value, 1}, array); }

 private:
  const ConicTask& task_;
  int64_t position_[kMaxBatchAxes];
};

}  // namespace
}  // namespace esoc
