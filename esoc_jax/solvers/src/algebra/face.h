// The constraints that a point presses on, as rows F of the linearized conditions
//
//   P dx + F'dz = dual,    F dx - compliance * dz = primal.
//
// An active row is rigid: its compliance is zero. So is the normal of a second order cone
// that the slack touches. The cone's curve yields to the side, with compliance s_0 / y_0.
// A smoothed row has the compliance s / y. A soft row at its limit does not resist at all.
#pragma once

#include "../problem/standard_form.h"

namespace esoc {
namespace {

class Face {
 public:
  struct Curved {
    int row, source, count;  // its first row in the face and among all, and how many
  };

  int rows = 0, curved_count = 0;
  bool has_changed = true;  // the latest Find gave other rows than the one before
  const Array compliances;

  Face(Memory& memory, const StandardForm& form)
      : compliances(memory, form.m),
        lifting_(form.lifting),
        relaxation_(form.relaxation),
        directions_(memory, form.m),
        sources_(memory.Take<int>(form.m)),
        curved_(memory.Take<Curved>(lifting_.cone_count)) {}

  // Far out along a ray, smoothing no longer matters, and soft rows only add to the cost.
  enum class Of { kPoint, kRay };

  // v is y - s. At a kink this follows the derivatives of the library's projections.
  void Find(Array v, Of what = Of::kPoint) {
    const int former_rows = rows, former_curved = curved_count;
    has_changed = false;
    rows = curved_count = 0;
    for (int i = 0; i < lifting_.linear_rows; ++i) {
      if (what == Of::kRay && relaxation_.IsSoft(i)) continue;
      if (what == Of::kPoint && relaxation_.IsRelaxed(i)) {
        double y = i < lifting_.inequalities ? Max(v[i], 0.0) : v[i], s = 0;
        if (Relax(v[i], relaxation_.smoothing[i], relaxation_.limits[i], y, s)) continue;
        if (relaxation_.IsSmoothed(i)) {
          if (s < kMostCompliance * y) Keep(i, s / y);
          continue;
        }
      }
      if (v[i] > 0 || i >= lifting_.inequalities)
        Keep(i, 0);
      else if (v[i] == 0 && i < lifting_.orthant_rows)
        Keep(i, 1);
    }
    for (int k = 0; k < lifting_.cone_count; ++k) {
      const auto [first, count] = lifting_.cones[k];
      const double head = v[first], norm = Norm(v.Part(first + 1, count - 1));
      if (norm <= -head) continue;
      const double compliance = Max((norm - head) / (norm + head), 0.0);
      if (compliance > 0) {
        curved_[curved_count++] = {rows, first, count};
        SetMultiple(1 / norm, v.Part(first + 1, count - 1), Direction(curved_count - 1));
      }
      for (int i = 0; i < count; ++i) Keep(first + i, i ? compliance : 0);
    }
    for (int i = rows; i < Padded(rows); ++i) compliances[i] = 0;
    has_changed |= rows != former_rows || curved_count != former_curved;
  }

  // The face's coordinates of a vector over all rows. They are padded with zeros.
  void Restrict(Array vector, Array z) const {
    for (int i = 0; i < Padded(rows); ++i) z[i] = i < rows ? vector[sources_[i]] : 0;
    for (int k = 0; k < curved_count; ++k) {
      const Array direction = Direction(k),
                  tail = z.Part(curved_[k].row + 1, direction.count);
      const double along = Dot(direction, tail);
      z[curved_[k].row] = kHalfRoot * (z[curved_[k].row] + along);
      AddMultiple(-along, direction, tail);
    }
  }

  // Adds the transpose of Restrict.
  void AddExtended(Array z, Array vector) const {
    for (int i = 0, k = 0; i < rows; ++i) {
      if (k == curved_count || i != curved_[k].row) {
        vector[sources_[i]] += z[i];
        continue;
      }
      const Array direction = Direction(k++), tail = z.Part(i + 1, direction.count);
      const Array to = vector.Part(sources_[i] + 1, direction.count);
      vector[sources_[i]] += kHalfRoot * z[i];
      AddMultiple(1, tail, to);
      AddMultiple(kHalfRoot * z[i] - Dot(direction, tail), direction, to);
      i += direction.count;
    }
  }

  int SourceOf(int row) const { return sources_[row]; }
  const Curved& CurvedCone(int k) const { return curved_[k]; }
  // The unit vector along the tail of its multipliers.
  Array Direction(int k) const {
    return directions_.Part(curved_[k].source + 1, curved_[k].count - 1);
  }

 private:
  static constexpr double kMostCompliance = 1e40;

  void Keep(int source, double compliance) {
    has_changed |=
        sources_[rows] != source || (compliances[rows] == 0) != (compliance == 0);
    sources_[rows] = source;
    compliances[rows++] = compliance;
  }

  const Lifting& lifting_;
  const Relaxation& relaxation_;
  const Array directions_;
  int* const sources_;
  Curved* const curved_;
};

}  // namespace
}  // namespace esoc
