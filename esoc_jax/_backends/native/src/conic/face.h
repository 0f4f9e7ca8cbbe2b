// The constraints that a point presses on, as rows F of the linearized conditions
//
//   P dx + F'dz = dual,    F dx - compliance * dz = primal.
//
// An active row is rigid: its compliance is zero. So is the normal of a second order cone
// that the slack touches. The cone's curve yields to the side, with compliance s_0 / y_0.
#pragma once

#include "standard_form.h"

namespace esoc {
namespace {

class Face {
 public:
  Matrix F;
  const Array compliances;

  Face(Memory& memory, const StandardForm& form)
      : F(memory, form.m, form.n),
        compliances(memory, form.m),
        form_(form),
        lifting_(form.lifting),
        directions_(memory, form.m),
        along_(memory, form.n),
        sources_(memory.Take<int>(form.m)),
        curved_(memory.Take<Curved>(lifting_.cone_count)) {}

  // v is y - s. At a kink this follows the derivatives of the library's projections.
  void Find(Array v) {
    F.rows = curved_count_ = 0;
    for (int i = 0; i < lifting_.linear_rows; ++i) {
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
        curved_[curved_count_++] = {F.rows, first, count};
        SetMultiple(1 / norm, v.Part(first + 1, count - 1), Direction(curved_count_ - 1));
      }
      for (int i = 0; i < count; ++i) Keep(first + i, i ? compliance : 0);
    }
    for (int k = 0; k < curved_count_; ++k) Bend(k);
    for (int i = F.rows; i < Padded(F.rows); ++i) {
      Fill(F[i], 0);
      compliances[i] = 0;
    }
  }

  // The face's coordinates of a vector over all rows. They are padded with zeros.
  void Restrict(Array vector, Array z) const {
    for (int i = 0; i < Padded(F.rows); ++i) z[i] = i < F.rows ? vector[sources_[i]] : 0;
    for (int k = 0; k < curved_count_; ++k) {
      const Array direction = Direction(k),
                  tail = z.Part(curved_[k].row + 1, direction.count);
      const double along = Dot(direction, tail);
      z[curved_[k].row] = kHalfRoot * (z[curved_[k].row] + along);
      AddMultiple(-along, direction, tail);
    }
  }

  // Adds the transpose of Restrict.
  void AddExtended(Array z, Array vector) const {
    for (int i = 0, k = 0; i < F.rows; ++i) {
      if (k == curved_count_ || i != curved_[k].row) {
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

 private:
  static constexpr double kHalfRoot = 0.70710678118654752;

  struct Curved {
    int row, source, count;
  };

  Array Direction(int k) const {
    return directions_.Part(curved_[k].source + 1, curved_[k].count - 1);
  }

  void Keep(int source, double compliance) {
    const Array row = form_.G[source];
    Assign(F[F.rows], [&](int j) { return row.Lanes(j); });
    sources_[F.rows] = source;
    compliances[F.rows++] = compliance;
  }

  // Turns the cone's rows into its normal and its tangents, as Restrict does.
  void Bend(int k) {
    const Array direction = Direction(k), head = F[curved_[k].row];
    const int tail = curved_[k].row + 1;
    const Array along = along_.Part(0, head.count);
    Fill(along, 0);
    for (int i = 0; i < direction.count; ++i) AddMultiple(direction[i], F[tail + i], along);
    for (int i = 0; i < direction.count; ++i)
      AddMultiple(-direction[i], along, F[tail + i]);
    Assign(head, [&](int j) { return kHalfRoot * (head.Lanes(j) + along.Lanes(j)); });
  }

  const StandardForm& form_;
  const Lifting& lifting_;
  const Array directions_, along_;
  int* const sources_;
  Curved* const curved_;
  int curved_count_ = 0;
};

}  // namespace
}  // namespace esoc
