// The generalized Jacobian of one tile times a tangent, as in jacobian.py.
#pragma once

#include "reduce.h"
#include "tile.h"

namespace esoc {
namespace {

// `work` holds two staged points.
template <class Layout, bool kSloped, class T = typename Layout::Real>
ESOC_INLINE void JacobianProductTile(const Tile<Layout>& tile, const Vector<T>* slopes,
                                     Vector<T>* work) {
  using V = Vector<T>;
  const Task& task = tile.task;
  const int64_t nz = tile.nz, nw = tile.nw;
  const T sign = task.negate ? -1 : 1;
  V *const z = work, *const w = z + nz, *const dz = w + nw, *const dw = dz + nz;
  tile.Load(task.input, sign * kInfinity<T>, z);
  tile.Load(task.tangent, 0, dz);
  const V scale = sign * tile.LoadPerRow(task.scale), cut = tile.LoadPerRow(task.cut);

  const V one = Splat<T>(1);
  const auto slope = [=](int64_t i) ESOC_LAMBDA { return kSloped ? slopes[i] : one; };
  const auto active_sums = SumRows<Layout, 3>(nz, [=](int64_t i, auto& sums) ESOC_LAMBDA {
    const V a = slope(i), scaled = z[i] * scale;
    z[i] = scaled / a;  // the breakpoint, for the last loop
    const auto active = z[i] <= cut;
    sums.of[0] = active ? sums.of[0] + a * a : sums.of[0];
    sums.of[1] = active ? sums.of[1] + a * scaled : sums.of[1];
    sums.of[2] = active ? sums.of[2] + a * dz[i] : sums.of[2];
  });
  const auto w_sums = SumRows<Layout, 2>(nw, [=](int64_t i, auto& sums) ESOC_LAMBDA {
    const V scaled = w[i] * scale;
    sums.of[0] += scaled * scaled;
    sums.of[1] += scaled * dw[i];
  });

  const auto between = cut > 0;
  const V r = Sqrt<T>(w_sums.of[0]), per_r = 1 / r;
  const V per_slope = 1 / (1 + active_sums.of[0]);
  const V t = Max((r + active_sums.of[1]) * per_slope, V{});
  const V dr = w_sums.of[1] * per_r;
  const V dt = between ? (dr + active_sums.of[2]) * per_slope : V{};
  const V zero_or_nan = cut - cut;
  const V ratio = (between ? t * per_r : (cut < 0 ? one : V{})) + zero_or_nan;
  const V radial = between ? (dt - ratio * dr) * per_r : V{};

  const bool polar = task.dual.z;
  for (int64_t i = 0; i < nz; ++i) {
    const V dx = (z[i] <= cut ? slope(i) * dt : dz[i]) + zero_or_nan;
    dz[i] = polar ? dz[i] - dx : dx;
  }
  for (int64_t i = 0; i < nw; ++i) {
    const V du = ratio * dw[i] + (w[i] * scale) * radial;
    dw[i] = polar ? dw[i] - du : du;
  }
  tile.Store(dz, polar ? task.dual : task.primal);
}

}  // namespace
}  // namespace esoc
