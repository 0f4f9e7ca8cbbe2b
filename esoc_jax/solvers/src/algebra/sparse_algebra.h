// The linear systems as one sparse matrix [[P, G'], [G, -C]], whose pattern never changes.
//
// C is the rows' compliance. A row that is not on a face has a huge one. A second order
// cone has three: along two directions, and across them. Its block of C would be dense, so
// it is a multiple of the identity, and two more nodes add and subtract the rest.
#pragma once

#include "algebra.h"
#include "sparse_system.h"

namespace esoc {
namespace {

class SparseAlgebra final : public Algebra {
 public:
  SparseAlgebra(Memory& memory, const StandardForm& form)
      : form_(form),
        lifting_(form.lifting),
        structure_(*form.problem.structure),
        node_(NodesOf(lifting_)),
        system_(memory, structure_.elimination),
        rows_(memory, form.m),
        direction_(memory, form.m),
        p_diagonal_(memory, form.n),
        step_(memory, form) {}

  bool HasRunOut() const override { return system_.has_run_out(); }

  double LeastProximalY() const override { return 1e-11; }

  bool IsDefinite(Array margins) override {
    const DataMatrix& P = form_.problem.P;
    // Where each diagonal entry outweighs its row, no factorization is needed.
    Copy(margins, p_diagonal_);
    P.ForEachEntry([&](int i, int j, int k) {
      p_diagonal_[i] += i == j ? P.values[k] : -Abs(P.values[k]);
    });
    bool is_dominant = true;
    for (int j = 0; j < P.rows; ++j) is_dominant &= p_diagonal_[j] > 0;
    if (is_dominant) return true;

    Fill(system_.edges, 0);
    Fill(system_.diagonal, 1);
    SetP(P);
    for (int j = 0; j < P.rows; ++j) {
      if (!((Diagonal(j) = p_diagonal_[j] + margins[j]) > 0)) return false;
    }
    return system_.Factorize() > 0;
  }

  void Factorize(const Barrier& barrier) override {
    barrier_ = barrier;
    has_missed_ = false;
    SetData(kSumShift);
    Fill(system_.weights, 1);
    for (int j = 0; j < form_.n; ++j) SetVariable(j, barrier.shifts[j]);
    for (int i = 0; i < lifting_.linear_rows; ++i) {
      const double inverse_w = barrier.inverse_w[i];
      rows_[i] = 1 / inverse_w;
      Diagonal(node_.Row(i)) = -rows_[i] * rows_[i];
      system_.weights[structure_.positions[node_.Row(i)]] = Min(inverse_w, 1.0);
    }
    for (int k = 0; k < lifting_.cone_count; ++k) {
      const auto [first, count] = lifting_.cones[k];
      const Array direction = direction_.Part(0, count - 1);
      const auto [most, across, least] = barrier.cones[k].Decompose(direction);
      SetCone(k, direction, 1, {most * most, across * across, least * least});
      for (int i = first; i < first + count; ++i)
        system_.weights[structure_.positions[node_.Row(i)]] = Min(1 / across, 1.0);
    }
    is_trusted_ = system_.Factorize() > kTrustedPivot;
  }

  // The system's unknown is dy / W, and its right-hand side holds W times `primal`.
  void Solve(Array primal, Array dx, Array dy) override {
    for (int i = 0; i < lifting_.linear_rows; ++i) dy[i] = primal[i] * rows_[i];
    for (int k = 0; k < lifting_.cone_count; ++k) Stretch(k, primal, dy);
    Put(dx, dy);
    if (is_trusted_) {
      system_.SolveRoughly();
    } else {
      is_trusted_ =
          system_.Solve(barrier_.allowed_miss) <= kTrusted * barrier_.allowed_miss;
      has_missed_ |= system_.Miss() > barrier_.allowed_miss;
    }
    Take(dx, dy);
    for (int i = 0; i < lifting_.linear_rows; ++i) dy[i] *= rows_[i];
    for (int k = 0; k < lifting_.cone_count; ++k) Stretch(k, dy, dy);
  }

  bool HasMissed() const override { return has_missed_; }

  void SetFace(const Face& face) override { face_ = &face; }

  void MultiplyByFace(Array x, Array z, Entries entries) const override {
    if (entries == Entries::kThemselves) {
      form_.G.Multiply(x, rows_);
      return face_->Restrict(rows_, z);
    }
    form_.G.Multiply(x, rows_, kMagnitude);
    for (int i = 0; i < Padded(face_->rows); ++i)
      z[i] = i < face_->rows ? rows_[face_->SourceOf(i)] : 0;
    for (int k = 0; k < face_->curved_count; ++k) MixSizes(k, face_->CurvedCone(k).row, z);
  }

  void AddFaceTransposed(Array z, Array x, Entries entries) const override {
    Fill(rows_, 0);
    if (entries == Entries::kThemselves) {
      face_->AddExtended(z, rows_);
      return form_.G.AddTransposed(rows_, x);
    }
    for (int i = 0; i < face_->rows; ++i) rows_[face_->SourceOf(i)] = z[i];
    for (int k = 0; k < face_->curved_count; ++k)
      MixSizes(k, face_->CurvedCone(k).source, rows_);
    form_.G.AddTransposed(rows_, x, kMagnitude);
  }

  void FactorizeFace(double shift, Care care) override {
    const double factorized = care == Care::kQuick ? shift : Max(shift, kFaceFloor);
    SetFaceSystem({factorized, factorized, 1});
    system_.Factorize();
    is_trusted_ = factorized == shift;
    if (is_trusted_) return;
    SetFaceSystem({shift, shift, 1});
    Fill(system_.weights, 1);
  }

  void SolveFace(const Pair& rhs, const Pair& out) override {
    Fill(rows_, 0);
    face_->AddExtended(rhs.z, rows_);
    Put(rhs.x, rows_);
    if (is_trusted_) {
      system_.SolveRoughly();
    } else {
      system_.Solve(kFaceAccuracy * Largest(system_.vector));
    }
    Take(out.x, rows_);
    face_->Restrict(rows_, out.z);
  }

  double LeastFactorizedShift() const override { return kFaceFloor; }

  // The square of P would fill in, so the size of its misses is x'Px. Rounding may have
  // left that slightly negative, so it gets a small weight. The rest is divided by that
  // weight.
  void Sharpen(const RayMisses& misses, Array ray) override {
    const double eps = form_.problem.eps, share = Min(kRayProximal / eps, 1.0);
    const double weight = misses.per_bend > 0 ? share * misses.per_bend : 1;
    SetFaceSystem({kRayProximal * (misses.per_bend > 0 ? kCurvatureNoise : 1) / weight,
                   weight, weight});
    system_.Factorize();
    is_trusted_ = true;
    SetMultiple(-1, misses.bends, step_.x);
    face_->Restrict(misses.violated, step_.z);
    for (int i = 0; i < face_->rows; ++i) step_.z[i] *= -(1 + face_->compliances[i]);
    SolveFace(step_, step_);
    AddMultiple(1, step_.x, ray);
    const double change = Dot(form_.c, step_.x);
    Copy(form_.c, step_.x);
    Fill(step_.z, 0);
    SolveFace(step_, step_);
    AddMultiple(-change / Dot(form_.c, step_.x), step_.x, ray);
  }

 private:
  static constexpr double kFree = 1e100;   // the compliance of what does not resist at all
  static constexpr double kTiny = 1e-100;  // stands for zero, where a sign is needed
  static constexpr double kSumShift = 1e-12;
  static constexpr double kFaceFloor = 1e-11;  // the smallest shift that is factorized
  static constexpr double kFaceAccuracy = 1e-10;
  static constexpr double kTrustedPivot = 1e-11;  // the share of its terms that it keeps
  // If the factors alone miss by this share of what is allowed, their next solves go
  // unchecked.
  static constexpr double kTrusted = 0.1;

  static constexpr double kCurvatureNoise = 10;  // in eps: what rounding leaves in P

  // The system (P + x) dx + F'dz = dual, F dx - (softness * compliance + z) dz = primal.
  struct Shifts {
    double x, z, softness;
  };

  // Of a cone: along (1, direction) or its mirror image, across both, and along the other.
  struct Compliances {
    double most, across, least;
  };

  double& Diagonal(int node) const { return system_.diagonal[structure_.positions[node]]; }

  // Rounding may have left P's diagonal slightly below zero.
  void SetVariable(int j, double shift) const {
    Diagonal(j) = Max(p_diagonal_[j], 0.0) + Max(shift, kTiny);
  }

  // Returns where the edges of G begin.
  double* SetP(const DataMatrix& P) const {
    double* edge = system_.edges.data;
    Fill(p_diagonal_, 0);
    P.ForEachEntry([&](int i, int j, int k) {
      if (j > i) *edge++ = P.values[k];
      if (j == i) p_diagonal_[i] = P.values[k];
    });
    return edge;
  }

  // A sum's two nodes are its value, and the equation that gives it. They get this shift.
  void SetData(double shift) {
    const DataMatrix& G = form_.G;
    double* edge = SetP(form_.P);
    Copy(G.values, {edge, G.values.count});
    cone_edges_ = edge + G.values.count;
    edge = cone_edges_ + 2 * (form_.m - lifting_.linear_rows);
    for (int k = 0; k < G.links.count; ++k) {
      Diagonal(node_.Sum(k)) = shift;
      Diagonal(node_.Sum(k) + 1) = -shift;
      *edge++ = -1;
      *edge++ = 1;
    }
    Copy(G.link_factors, {edge, G.links.count});
  }

  void SetFaceSystem(Shifts shifts) {
    const Face& face = *face_;
    const auto compliance_of = [&](int row) {
      return shifts.softness * face.compliances[row] + shifts.z;
    };
    SetData(Min(shifts.x, shifts.z));
    for (int j = 0; j < form_.n; ++j) SetVariable(j, shifts.x);
    for (int i = 0; i < form_.m; ++i) Diagonal(node_.Row(i)) = -kFree;
    for (int i = 0; i < face.rows; ++i)
      Diagonal(node_.Row(face.SourceOf(i))) = -compliance_of(i);
    for (int k = 0, curved = 0; k < lifting_.cone_count; ++k) {
      const int first = lifting_.cones[k].first;
      if (curved < face.curved_count && face.CurvedCone(curved).source == first) {
        const int row = face.CurvedCone(curved).row;
        SetCone(k, face.Direction(curved++), -1,
                {compliance_of(row + 1) + 1 / Min(shifts.x, shifts.z),
                 compliance_of(row + 1), shifts.z});
      } else {
        Diagonal(node_.Cone(k)) = kFree;
        Diagonal(node_.Cone(k) + 1) = -kFree;
      }
    }
  }

  // The most compliant direction is (1, sign * direction).
  void SetCone(int k, Array direction, double sign, Compliances compliances) const {
    const auto [most, across, least] = compliances;
    const auto [first, count] = lifting_.cones[k];
    double* const edges = cone_edges_ + 2 * (first - lifting_.linear_rows);
    edges[0] = edges[1] = kHalfRoot;
    for (int i = 1; i < count; ++i) {
      edges[2 * i] = sign * kHalfRoot * direction[i - 1];
      edges[2 * i + 1] = -edges[2 * i];
    }
    for (int i = first; i < first + count; ++i) Diagonal(node_.Row(i)) = -across;
    Diagonal(node_.Cone(k)) = 1 / Max(most - across, 1 / kFree);
    Diagonal(node_.Cone(k) + 1) = -1 / Max(across - least, 1 / kFree);
  }

  void Stretch(int k, Array from, Array to) const {
    const auto [first, count] = lifting_.cones[k];
    barrier_.cones[k].Multiply(from.Part(first, count), to.Part(first, count));
  }

  // Bounds what Restrict and its transpose do to the sizes of a curved cone's entries.
  void MixSizes(int k, int first, Array sizes) const {
    const Array direction = face_->Direction(k),
                tail = sizes.Part(first + 1, direction.count);
    for (int i = 0; i < tail.count; ++i) sizes[first] += Abs(direction[i]) * tail[i];
    for (int i = 0; i < tail.count; ++i) tail[i] += Abs(direction[i]) * sizes[first];
  }

  void Put(Array x, Array z) const {
    const Array vector = system_.vector;
    const int* const positions = structure_.positions;
    for (int j = 0; j < form_.n; ++j) vector[positions[j]] = x[j];
    for (int i = 0; i < form_.m; ++i) vector[positions[node_.Row(i)]] = z[i];
    for (int node = node_.Cone(0); node < vector.count; ++node) vector[positions[node]] = 0;
  }

  void Take(Array x, Array z) const {
    const int* const positions = structure_.positions;
    for (int j = 0; j < form_.n; ++j) x[j] = system_.vector[positions[j]];
    for (int i = 0; i < form_.m; ++i) z[i] = system_.vector[positions[node_.Row(i)]];
  }

  const StandardForm& form_;
  const Lifting& lifting_;
  const Structure& structure_;
  const NodeNumbers node_;
  SparseSystem system_;
  const Array
      rows_;  // W of the linear rows in an interior point step, and else working space
  const Array direction_, p_diagonal_;
  const Pair step_;
  Barrier barrier_ = {{nullptr, 0}, nullptr, {nullptr, 0}, 0};
  const Face* face_ = nullptr;
  double* cone_edges_ = nullptr;
  bool has_missed_ = false;
  bool is_trusted_ = false;  // the factors need no help
};

}  // namespace
}  // namespace esoc
