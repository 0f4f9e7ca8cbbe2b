// Rows that are smoothed or soft: Relaxation in relaxation.py, which explains them.
#pragma once

#include "../algebra/dense.h"
#include "../conic_task.h"

namespace esoc {
namespace {

// A number for each row, which is zero where the row is exact, or hard.
struct Relaxation {
  const bool has_smoothing, has_limits;
  const Array smoothing, limits;  // both are empty if there are neither

  Relaxation(Memory& memory, const ConicTask& task, int rows)
      : has_smoothing(task.smoothing.data),
        has_limits(task.limits.data),
        smoothing(memory, has_smoothing || has_limits ? rows : 0),
        limits(memory, smoothing.count) {}

  bool IsSmoothed(int row) const { return has_smoothing && smoothing[row] > 0; }
  bool IsSoft(int row) const { return has_limits && limits[row] > 0; }
  bool IsRelaxed(int row) const { return IsSmoothed(row) || IsSoft(row); }
};

// Takes the exact parts y and s of v to the relaxed ones. Returns whether y is at its
// limit.
inline bool Relax(double v, double smoothing, double limit, double& y, double& s) {
  if (smoothing > 0) {
    constexpr double kMostSquared = 1e150;
    const double half = Abs(v) / 2;
    const double larger =
        half + (half < kMostSquared ? Sqrt(half * half + smoothing * smoothing) : half);
    const double smaller = smoothing * Quotient(smoothing, larger);
    y = v > 0 ? larger : smaller;
    s = v > 0 ? smaller : larger;
  }
  if (!(limit > 0 && Abs(y) >= limit)) return false;
  y = y > 0 ? limit : -limit;
  s = y - v;
  return true;
}

}  // namespace
}  // namespace esoc
