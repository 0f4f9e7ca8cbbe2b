// Moves a task's arrays into and out of a tile.
#pragma once

#include "layout.h"
#include "task.h"

namespace esoc {
namespace {

// A staged point is nz vectors of z followed by nw vectors of w.
template <class Layout>
class Tile {
 public:
  using T = typename Layout::Real;
  using V = Vector<T>;

  explicit Tile(const Task& task)
      : task(task), nz(Layout::Vectors(task.p)), nw(Layout::Vectors(task.q)) {}

  void Load(const Point& point, T z_fill, V* to) const {
    WithFormat([&](auto format) ESOC_LAMBDA {
      using Format = decltype(format);
      ForEachArray<Format>(point, [&](char* data, int64_t width, bool is_w) ESOC_LAMBDA {
        LoadArray<Format>(data, width, is_w ? T{} : z_fill, to + is_w * nz);
      });
    });
  }

  void Store(const V* from, const Point& point) const {
    WithFormat([&](auto format) ESOC_LAMBDA {
      using Format = decltype(format);
      ForEachArray<Format>(point, [&](char* data, int64_t width, bool is_w) ESOC_LAMBDA {
        if constexpr (kIsOneRow) {
          Layout::template Store<Format>(from + is_w * nz, width, data);
        } else {
          Layout::template Store<Format>(from + is_w * nz, width, rows, data);
        }
      });
    });
  }

  // Slopes outside the supported range become NaN, and so does their row.
  void LoadSlopes(V* to) const {
    const char* slopes = static_cast<const char*>(task.slopes);
    if (!task.shared_slopes) {
      LoadArray<Plain<T>>(slopes + rows.first * task.p * sizeof(T), task.p, 1, to);
    } else if constexpr (kIsOneRow) {
      LoadArray<Plain<T>>(slopes, task.p, 1, to);
    } else {
      for (int64_t i = 0; i < nz; ++i) to[i] = Splat(ReadOne(slopes, i));
    }
    constexpr T kMax = Number<T>::kMaxSlope;
    for (int64_t i = 0; i < nz; ++i) {
      to[i] = (to[i] >= 1 / kMax) & (to[i] <= kMax) ? to[i] : Splat(kNan<T>);
    }
  }

  ESOC_INLINE V LoadPerRow(const void* array) const {
    const char* from = static_cast<const char*>(array);
    if constexpr (kIsOneRow) return Splat(ReadOne(from, rows.first));
    V v{};
    ReadExactly<Plain<T>>(from + rows.first * sizeof(T), (T*)&v, rows.count);
    return v;
  }

  ESOC_INLINE void StorePerRow(V v, void* array) const {
    WriteExactly<Plain<T>>((const T*)&v, (char*)array + rows.first * sizeof(T),
                           kIsOneRow ? 1 : rows.count);
  }

  const Task& task;
  const int64_t nz;
  const int64_t nw;
  Rows rows{};

 private:
  static constexpr bool kIsOneRow = Layout::kRows == 1;

  static ESOC_INLINE T ReadOne(const char* array, int64_t index) {
    T value;
    Plain<T>::template Read<1>(array + index * sizeof(T), &value);
    return value;
  }

  template <class Visit>
  ESOC_INLINE void WithFormat(Visit visit) const {
    if constexpr (std::is_same_v<T, float>) {
      if (task.storage == Storage::kFloat16) return visit(Half<Float16Codec>{});
      if (task.storage == Storage::kBFloat16) return visit(Half<BFloat16Codec>{});
    }
    visit(Plain<T>{});
  }

  template <class Format, class Visit>
  ESOC_INLINE void ForEachArray(const Point& point, Visit visit) const {
    constexpr int64_t kBytes = sizeof(typename Format::Stored);
    const int64_t p = task.p, q = task.q;
    char* const z = (char*)point.z + rows.first * (task.packed ? p + q : p) * kBytes;
    if (task.packed && !kIsOneRow) return visit(z, p + q, false);
    visit(z, p, false);
    if (q == 0) return;
    visit(task.packed ? z + p * kBytes : (char*)point.w + rows.first * q * kBytes, q, true);
  }

  template <class Format>
  ESOC_INLINE void LoadArray(const char* from, int64_t width, T fill, V* to) const {
    if constexpr (kIsOneRow) {
      Layout::template Load<Format>(from, width, fill, to);
    } else {
      Layout::template Load<Format>(from, width, rows, to);
    }
  }
};

}  // namespace
}  // namespace esoc
