// The linear systems of the interior point method and of a face. They have a dense solver
// and a sparse one, and nothing else in the method knows which it holds.
#pragma once

#include "cone_scaling.h"
#include "face.h"

namespace esoc {
namespace {

// The scaling W of an interior point step, and the proximal terms in x.
struct Barrier {
  Array inverse_w;  // of the linear rows
  const ConeScaling* cones;
  Array shifts;
  double allowed_miss;  // of a solve, in each equation
};

// One entry for each variable, and one for each row of a face.
struct Pair {
  Array x, z;

  Pair(Memory& memory, const StandardForm& form) : x(memory, form.n), z(memory, form.m) {}
};

// A quick factorization bears only half the digits of a matrix's conditioning.
enum class Care { kQuick, kCareful };

// What a product makes of each entry of F.
enum class Entries { kThemselves, kMagnitudes };

// What is left of a ray's conditions.
struct RayMisses {
  double per_bend;  // gives P the size of G
  Array bends;      // P times the ray
  Array violated;   // the part of G times the ray that leaves the cone
};

// It holds one factorization at a time.
class Algebra {
 public:
  virtual ~Algebra() = default;
  virtual bool HasRunOut() const = 0;

  // Whether the user's P, with these added to its diagonal, is definite.
  virtual bool IsDefinite(Array margins) = 0;

  // The compliance that an equation needs, as a share of what the barrier would give it.
  virtual double LeastProximalY() const = 0;
  virtual void Factorize(const Barrier& barrier) = 0;
  // (P + shifts) dx + R'dy = dual and R dx - dy = primal, where W R = G. dx holds `dual` at
  // the start, and `primal` is padded with zeros.
  virtual void Solve(Array primal, Array dx, Array dy) = 0;
  // Whether a solve with these factors has missed by more than was allowed.
  virtual bool HasMissed() const = 0;

  // The face must outlive the calls that follow.
  virtual void SetFace(const Face& face) = 0;
  // z = F x, and x += F'z. Magnitudes may be overestimated.
  virtual void MultiplyByFace(Array x, Array z, Entries entries) const = 0;
  virtual void AddFaceTransposed(Array z, Array x, Entries entries) const = 0;
  // (P + shift) dx + F'dz = dual and F dx - (compliance + shift) dz = primal.
  virtual void FactorizeFace(double shift, Care care) = 0;
  virtual void SolveFace(const Pair& rhs, const Pair& out) = 0;
  // Smaller shifts all get the same factors, so only the smallest is worth a try.
  virtual double LeastFactorizedShift() const = 0;

  // A Newton step on the size of the misses, from the ray's face. It keeps c'x.
  virtual void Sharpen(const RayMisses& misses, Array ray) = 0;

 protected:
  static constexpr double kRayProximal = 1e-12;
};

}  // namespace
}  // namespace esoc
