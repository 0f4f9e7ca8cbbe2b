// The generalized Jacobian times a tangent, and the slopes' cotangent, as in jacobian.py.
#pragma once

#include "reduce.h"
#include "storage.h"

namespace esoc {
namespace {

template <class Rows, bool kSloped, class T = typename Rows::Real>
class SmoothPiece {
 public:
  using V = Vector<T>;

  explicit SmoothPiece(Rows& rows)
      : rows_(rows), tangent_(rows.Read(rows.task.tangent, 0)) {
    const T sign = rows.task.negate ? -1 : 1;
    rows.ReadPerRow(rows.task.active_set.scale, for_z_[kScale]);
    rows.ReadPerRow(rows.task.active_set.cut, for_z_[kCut]);
    const int tiles = rows.tiles;
    const auto along_z = [&](const auto... fields) ESOC_LAMBDA {
      for (int i = 0; i < tiles; ++i) {
        const V scale = for_z_[kScale][i] *= sign, cut = for_z_[kCut][i];
        const auto terms = [=](V z, V dz, auto... slope) ESOC_LAMBDA {
          const V a = OrOne(slope...), scaled = z * scale;
          const Mask<T> active = scaled / a <= cut;
          return Sums<T, 3>{Where(active, a * a), Where(active, a * scaled),
                            Where(active, a * dz)};
        };
        of_z_[i] = rows.Fold(i, terms, fields...);
      }
    };
    const auto along_w = [&](const auto... fields) ESOC_LAMBDA {
      for (int i = 0; i < tiles; ++i) {
        const auto terms = [scale = for_z_[kScale][i]](V w, V dw) ESOC_LAMBDA {
          return Sums<T, 2>{(w * scale) * (w * scale), (w * scale) * dw};
        };
        of_w_[i] = rows.Fold(i, terms, fields...);
      }
    };
    WithSlopes([&](const auto&... slopes) ESOC_LAMBDA {
      AtKnownWidth<Rows>(along_z, rows.input.z, tangent_.z, slopes...);
    });
    AtKnownWidth<Rows>(along_w, rows.input.w, tangent_.w);
    for (int i = 0; i < rows.tiles; ++i) {
      const V cut = for_z_[kCut][i], zero_or_nan = cut - cut;
      const Mask<T> between = cut > 0;
      const V r = Sqrt<T>(of_w_[i].of[0]), per_r = 1 / r;
      const V per_stiffness = 1 / (1 + of_z_[i].of[0]);
      const V t = t_[i] = Max((r + of_z_[i].of[1]) * per_stiffness, V{});
      const V dr = of_w_[i].of[1] * per_r;
      const V dt = Where(between, (dr + of_z_[i].of[2]) * per_stiffness);
      const V ratio = (between ? t * per_r : Where(cut < 0, Splat<T>(1))) + zero_or_nan;
      for_z_[kDt][i] = dt + zero_or_nan;
      for_w_[0][i] = for_z_[kScale][i];
      for_w_[1][i] = ratio;
      for_w_[2][i] = Where(between, (dt - ratio * dr) * per_r);
    }
  }

  // For the polar part, the tangent less the product.
  template <bool kPolar>
  void WriteProduct(const Point& point) {
    rows_.Write(point, [&](const auto& out) ESOC_LAMBDA {
      WithSlopes([&](const auto&... slopes) ESOC_LAMBDA {
        rows_.Map(
            out.z, for_z_,
            [](const V* row, V z, V dz, auto... slope) ESOC_LAMBDA {
              const V a = OrOne(slope...),
                      dx = z * row[kScale] / a > row[kCut] ? dz : a * row[kDt];
              return kPolar ? dz - dx : dx;
            },
            rows_.input.z, tangent_.z, slopes...);
      });
      rows_.Map(
          out.w, for_w_,
          [](const V* row, V w, V dw) ESOC_LAMBDA {
            const V du = row[1] * dw + (w * row[0]) * row[2];
            return kPolar ? dw - du : du;
          },
          rows_.input.w, tangent_.w);
    });
  }

  void WriteSlopeCotangent() {
    enum { kT = 3, kUnscale };
    V numbers[5][kTiles];
    for (int i = 0; i < rows_.tiles; ++i) {
      const V scale = numbers[kScale][i] = for_z_[kScale][i], cut = for_z_[kCut][i];
      numbers[kCut][i] = cut > 0 ? cut : Splat(kNan<T>);  // outside case 3 no slope matters
      numbers[kDt][i] = for_z_[kDt][i];
      numbers[kT][i] = t_[i];
      numbers[kUnscale][i] = 1 / Max(scale, -scale);
    }
    rows_.WriteLikeSlopes(rows_.task.value, [&](const auto& out) ESOC_LAMBDA {
      rows_.Map(
          out, numbers,
          [](const V* row, V z, V dx, V a) ESOC_LAMBDA {
            const V scaled = z * row[kScale], leverage = scaled - 2 * a * row[kT];
            return Where(scaled / a <= row[kCut],
                         (row[kT] * dx + leverage * row[kDt]) * row[kUnscale]);
          },
          rows_.input.z, tangent_.z, rows_.slopes);
    });
  }

 private:
  static constexpr int kTiles = Rows::kMaxTiles;
  enum { kScale, kCut, kDt };

  static ESOC_INLINE V OrOne(V slope = Splat<T>(1)) { return slope; }

  template <class Use>
  ESOC_INLINE auto WithSlopes(Use use) const {
    if constexpr (kSloped)
      return use(rows_.slopes);
    else
      return use();
  }

  Rows& rows_;
  const typename Rows::Pair tangent_;
  V for_z_[3][kTiles], for_w_[3][kTiles], t_[kTiles];
  union {  // which keeps them from being initialized
    Sums<T, 3> of_z_[kTiles];
  };
  union {
    Sums<T, 2> of_w_[kTiles];
  };
};

template <bool kSloped, class Rows>
void Differentiate(Rows& rows) {
  SmoothPiece<Rows, kSloped> piece(rows);
  if (rows.task.primal.z) piece.template WriteProduct<false>(rows.task.primal);
  if (rows.task.dual.z) piece.template WriteProduct<true>(rows.task.dual);
  if constexpr (kSloped) {
    if (rows.task.value) piece.WriteSlopeCotangent();
  }
}

}  // namespace
}  // namespace esoc
