// The lifted problem in equilibrated units: minimize x'Px / 2 + c'x with s = h - Gx in a
// product of half-lines, points and second order cones.
//
// The units follow equilibration.py. They are powers of two, so they add no rounding.
#pragma once

#include "problem.h"

namespace esoc {
namespace {

// A double's bits grow nearly as its logarithm does, which is close enough for a unit.
inline double RoughLog2(double a) {
  int64_t bits;
  std::memcpy(&bits, &a, sizeof a);
  return double(bits) * 0x1p-52 - Number<double>::kBias;
}

inline double PowerOfTwoNear(double log2) {
  constexpr double kMost = 1000;
  const int64_t bits = int64_t(Min(kMost, Max(-kMost, log2)) + Number<double>::kBias + 0.5)
                       << Number<double>::kMantissaBits;
  double power;
  std::memcpy(&power, &bits, sizeof power);
  return power;
}

inline double Rounded(double a) { return PowerOfTwoNear(RoughLog2(a)); }

// Of the sizes that are not zero. Both are 0 if all are.
struct Spread {
  double typical = 0;  // their geometric mean
  double ratio = 0;    // of the largest to the smallest

  explicit Spread(Array sizes) {
    double logs = 0, least = kInf, most = 0;
    int count = 0;
    for (int i = 0; i < sizes.count; ++i) {
      if (!(sizes[i] > 0)) continue;
      logs += RoughLog2(sizes[i]);
      ++count;
      least = Min(least, sizes[i]);
      most = Max(most, sizes[i]);
    }
    if (count) {
      typical = PowerOfTwoNear(logs / count);
      ratio = most / least;
    }
  }
};

// Splits v into y and -s, for one second order cone.
inline void DecomposeCone(Array v, Array y, Array s) {
  const int q = v.count - 1;
  const double head = v[0], norm = Norm(v.Part(1, q));
  if (norm <= Abs(head)) {
    SetMultiple(head > 0, v, y);
    SetMultiple(-(head <= 0), v, s);
    return;
  }
  y[0] = (norm + head) / 2;
  s[0] = (norm - head) / 2;
  SetMultiple(y[0] / norm, v.Part(1, q), y.Part(1, q));
  SetMultiple(-s[0] / norm, v.Part(1, q), s.Part(1, q));
}

class StandardForm {
 public:
  const Problem& problem;
  const Lifting& lifting;
  const int n, m;
  const DataMatrix P, G;  // P has no columns for the new variables
  const Array c, h;
  const Relaxation relaxation;
  Units units;

  StandardForm(Memory& memory, const Problem& problem)
      : problem(problem),
        lifting(problem.lifting),
        n(lifting.columns),
        m(lifting.rows),
        P(memory, problem.P.rows, problem.n, problem.P.pattern),
        G(memory, m, n, problem.structure ? &problem.structure->G : nullptr,
          LinksOf(problem.structure)),
        c(memory, n),
        h(memory, m),
        relaxation(memory, problem.task, m),
        units(memory, n, m),
        row_squares_(memory, m),
        column_squares_(memory, n),
        by_row_(memory, m),
        by_column_(memory, n),
        from_p_(memory, n),
        by_entry_(memory, problem.m) {}

  void Build() {
    G.pattern ? LiftSparse() : LiftDense();
    Equilibrate();
    G.SetScaled([&](int i) { return units.rows[i]; }, G, units.columns);
    ChooseSizes();
    Restate();
  }

  // Makes these the new units of x and y.
  void Rescale(double primal, double dual) {
    units.primal *= Rounded(primal);
    units.dual *= Rounded(dual);
    Restate();
  }

  Array OnCurves(Array rows) const {
    return rows.Part(lifting.linear_rows, m - lifting.linear_rows);
  }

  bool IsMasked(int row) const { return h[row] == no_bound_; }

  void Decompose(Array v, Array y, Array s) const {
    for (int i = 0; i < lifting.inequalities; i += kStep) {
      const V lanes = v.Lanes(i);
      y.Set(i, Max(lanes, V{}));
      s.Set(i, Max(-lanes, V{}));
    }
    for (int i = lifting.inequalities; i < lifting.linear_rows; ++i) {
      y[i] = v[i];
      s[i] = 0;
    }
    for (int k = 0; k < lifting.cone_count; ++k) {
      const auto [first, count] = lifting.cones[k];
      DecomposeCone(v.Part(first, count), y.Part(first, count), s.Part(first, count));
    }
  }

  // Like Decompose, with the relaxed rows' own parts.
  void Split(Array v, Array y, Array s) const {
    Decompose(v, y, s);
    for (int i = 0; i < Min(relaxation.limits.count, lifting.linear_rows); ++i)
      Relax(v[i], relaxation.smoothing[i], relaxation.limits[i], y[i], s[i]);
  }

  // Leaves the problem of finding a feasible point, with the cost of _cost_of_slacks in
  // in_jax.py. The arguments are working space, of the user's sizes.
  void ChargeForSlacks(Units& users, const Iterate& point) {
    const Array v = by_entry_, y = point.y;
    UsersUnits(users);
    for (int i = 0; i < problem.m; ++i)
      v[i] = 1 - problem.b[i] * users.rows[i] / (shared::SPREAD * units.primal);
    problem.Decompose(users.rows, v, y, point.s);
    for (int i = 0; i < problem.m; ++i)
      y[i] *= problem.relaxation.IsSoft(i) ? 0 : -users.rows[i] * units.dual;
    Fill(problem.c, 0);
    problem.A.AddTransposed(y, problem.c);
    Fill(problem.relaxation.smoothing, 0);
    Restate();
  }

  // out = P x
  void MultiplyByP(Array x, Array out) const {
    Assign(out, [](int) { return V{}; });
    P.Multiply(x, out);
  }

  // Px + c + G'y and Gx + s - h.
  void Residuals(const Iterate& point, Array dual, Array primal) const {
    MultiplyByP(point.x, dual);
    Assign(dual, [&](int j) { return dual.Lanes(j) + c.Lanes(j); });
    G.AddTransposed(point.y, dual);
    G.Multiply(point.x, primal);
    Assign(primal,
           [&](int i) { return primal.Lanes(i) + (point.s.Lanes(i) - h.Lanes(i)); });
  }

  // The sizes of the terms of G x, in the user's data. An entry of G may be a sum that
  // cancels.
  void TermsOfRows(Array x, Array terms) const {
    for (int j = 0; j < n; ++j) by_column_[j] = Abs(x[j]) * units.columns[j];
    problem.A.Multiply(by_column_, by_entry_, kMagnitude);
    Fill(terms, 0);
    for (const Place& place : lifting) {
      Lifting::ForEachTerm(
          place, place.kind, problem.slopes, [&](int row, double a, int entry) {
            terms[row] +=
                Abs(a) * (entry < 0 ? terms[Lifting::Earlier(entry)] : by_entry_[entry]);
          });
      Lifting::ForEachOwnT(place, problem.slopes, [&](int row, double a) {
        terms[row] += Abs(a) * by_column_[place.t];
      });
    }
    for (int i = 0; i < m; ++i) terms[i] *= units.rows[i];
  }

  // The user's point, lifted and in these units. Its t is the head of its slack.
  void From(const Iterate& given, const Iterate& point) const {
    lifting.Lift(Side::kDual, problem.slopes, given.y, point.y);
    lifting.Lift(Side::kCone, problem.slopes, given.s, point.s);
    Copy(given.x, point.x);
    for (const Place& place : lifting) {
      if (place.t >= 0) point.x[place.t] = point.s[place.head];
    }
    for (int j = 0; j < n; ++j) point.x[j] /= units.columns[j] * units.primal;
    for (int i = 0; i < m; ++i) {
      const double s = point.s[i] * units.rows[i] / units.primal;
      point.y[i] /= units.rows[i] * units.dual;
      point.s[i] = Abs(s) < kInf ? s : no_bound_;
    }
    for (int i = lifting.real_inequalities; i < lifting.inequalities; ++i) point.s[i] = 1;
  }

  // Like From, but y and s then become the parts of y - s, so they lie in their cones.
  void FromAnywhere(const Iterate& given, const Iterate& point) const {
    From(given, point);
    Assign(by_row_, [&](int i) { return point.y.Lanes(i) - point.s.Lanes(i); });
    Split(by_row_, point.y, point.s);
  }

  // The user's multipliers, from lifted ones.
  void LowerMultipliers(Array lifted, Array y) const {
    Assign(by_row_,
           [&](int i) { return lifted.Lanes(i) * units.rows.Lanes(i) * units.dual; });
    lifting.Lower(Side::kDual, problem.slopes, by_row_, y);
  }

  void LowerSlacks(Array lifted, Array s) const {
    for (int i = 0; i < m; ++i) by_row_[i] = lifted[i] * units.primal / units.rows[i];
    lifting.Lower(Side::kCone, problem.slopes, by_row_, s);
  }

  // One factor for each of the user's rows, constant on each block as cones require.
  void UsersUnits(Units& users) const {
    for (const Place& place : lifting) {
      const Array rows = users.rows.Part(place.entry, place.p + place.q);
      Fill(rows, place.head < 0 ? 1 : units.rows[place.head]);
      if (!Lifting::IsMonotone(place))
        Copy(units.rows.Part(place.row, place.row_count), rows);
    }
    Copy(units.columns.Part(0, problem.n), users.columns);
    users.curvature = units.curvature;
    users.primal = units.primal;
    users.dual = units.dual;
  }

 private:
  static constexpr double kEven = 9;  // squared norms within this ratio need no more sweeps

  static Links LinksOf(const Structure* structure) {
    if (!structure) return {};
    return {structure->link_count, structure->link_rows, structure->link_sources};
  }

  void LiftDense() {
    const Matrix to = G.dense, A = problem.A.dense;
    for (const Place& place : lifting) {
      Lifting::ForEachTerm(
          place, place.kind, problem.slopes, [&](int row, double a, int entry) {
            AddMultiple(a, entry < 0 ? to[Lifting::Earlier(entry)] : A[entry], to[row]);
          });
      Lifting::ForEachOwnT(place, problem.slopes,
                           [&](int row, double a) { to[row][place.t] = a; });
    }
  }

  // A new variable's column is the last of each row that holds it.
  void LiftSparse() {
    const int *slot = problem.structure->term_slots, *const starts =
                                                         problem.A.pattern->starts;
    for (const Place& place : lifting) {
      Lifting::ForEachTerm(place, place.kind, problem.slopes,
                           [&](int, double a, int entry) {
                             if (entry < 0) return;
                             for (int k = starts[entry]; k < starts[entry + 1]; ++k)
                               G.values[*slot++] += a * problem.A.values[k];
                           });
      Lifting::ForEachOwnT(place, problem.slopes, [&](int row, double a) {
        G.values[G.pattern->starts[row + 1] - 1] = a;
      });
    }
    Fill(G.link_factors, 1);
  }

  // Ruiz's method, with one factor for each second order cone.
  void Equilibrate() {
    const Array rows = units.rows, columns = units.columns;
    const auto shrink = [](Array factors, Array squares, Array norms) {
      Assign(factors, [&](int i) {
        const V norm = norms.Lanes(i);
        return factors.Lanes(i) / Sqrt(Sqrt(norm > 0 ? norm : Splat(1.0)));
      });
      Assign(squares, [&](int i) { return factors.Lanes(i) * factors.Lanes(i); });
    };
    Fill(rows, 1);
    Fill(columns, 1);
    Fill(row_squares_, 1);
    Fill(columns.Part(problem.n - problem.task.added, problem.task.added), 0);
    Assign(column_squares_, [&](int j) { return columns.Lanes(j) * columns.Lanes(j); });
    for (int sweep = 0;; ++sweep) {
      MeasureRows();
      Fill(by_column_, 0);
      Fill(from_p_, 0);
      G.AddTransposed(row_squares_, by_column_, kSquare);
      problem.P.Multiply(column_squares_, from_p_, kSquare);
      Assign(by_column_,
             [&](int j) { return by_column_.Lanes(j) * column_squares_.Lanes(j); });
      Assign(from_p_, [&](int j) { return from_p_.Lanes(j) * column_squares_.Lanes(j); });
      const double curvature = Spread(from_p_).typical;
      units.curvature = Sqrt(curvature);
      if (curvature > 0) {  // the objective's unit is arbitrary, so P gets G's size
        const double size = Spread(by_column_).typical;
        AddMultiple((size > 0 ? size : 1) / curvature, from_p_, by_column_);
      }
      const bool is_even =
          Spread(by_column_).ratio <= kEven && Spread(by_row_).ratio <= kEven * kEven;
      if (is_even || sweep == shared::SWEEPS) break;
      shrink(rows, row_squares_, by_row_);
      shrink(columns, column_squares_, by_column_);
    }
    if (problem.task.added) MeasureAddedColumns();
    for (int j = 0; j < n; ++j) columns[j] = Rounded(columns[j]);
    for (int i = 0; i < m; ++i)
      rows[i] = by_row_[i] > 0 ? Rounded(rows[i] / Sqrt(by_row_[i])) : 0;
    const double level = Spread(rows).typical;  // for rows that hold only a constant
    for (int i = 0; i < m; ++i) rows[i] = rows[i] > 0 ? rows[i] : level > 0 ? level : 1;
  }

  // As _with_added_columns in equilibration.py.
  void MeasureAddedColumns() {
    Assign(by_row_, [&](int i) {
      const V square = by_row_.Lanes(i);
      return square > 0 ? row_squares_.Lanes(i) / square : V{};
    });
    Fill(by_column_, 0);
    G.AddTransposed(by_row_, by_column_, kSquare);
    for (int j = problem.n - problem.task.added; j < problem.n; ++j) {
      column_squares_[j] = by_column_[j] > 0 ? 1 / by_column_[j] : 1;
      units.columns[j] = Sqrt(column_squares_[j]);
    }
    MeasureRows();
  }

  void MeasureRows() {
    G.Multiply(column_squares_, by_row_, kSquare);
    Assign(by_row_, [&](int i) { return by_row_.Lanes(i) * row_squares_.Lanes(i); });
    for (int k = 0; k < lifting.cone_count; ++k) {
      const Array norms = by_row_.Part(lifting.cones[k].first, lifting.cones[k].count);
      double sum = 0;
      for (int i = 0; i < norms.count; ++i) sum += norms[i];
      Fill(norms, sum / norms.count);
    }
  }

  // Sizes up to this are the residues of rounded sums, as 0.1 + 0.2 - 0.3 is.
  double ResidueOf(Array data) const {
    return Max(4 * problem.eps, shared::RESIDUE_BY_BITS[0]) * Min(Largest(data), 1.0);
  }

  // Rounding residues do not count, and loose bounds and huge penalties count little.
  double TypicalOf(Array data, Array factors, Array sizes) const {
    const double residue = ResidueOf(data);
    double least = kInf;
    for (int i = 0; i < data.count; ++i) {
      sizes[i] = Abs(data[i]) > residue ? Abs(factors[i] * data[i]) : 0;
      if (sizes[i] > 0) least = Min(least, sizes[i]);
    }
    for (int i = 0; i < data.count; ++i) sizes[i] = Min(sizes[i], shared::SPREAD * least);
    return Spread(sizes.Part(0, data.count)).typical;
  }

  // x is as large as the constraints that 0 violates make it. Failing those, P and c give a
  // size, unless a bound stops x sooner.
  void ChooseSizes() {
    const Array violated = row_squares_;
    lifting.Map(Side::kCone, problem.slopes, problem.b, h);
    // The last row of each cone then holds the smoothing itself, as barriers.py has it.
    for (int k = 0; relaxation.has_smoothing && k < lifting.cone_count; ++k)
      h[lifting.cones[k].first + lifting.cones[k].count - 1] = 0;
    for (int i = 0; i < m; ++i) violated[i] = Abs(h[i]) < kInf ? -h[i] : -shared::NO_BOUND;
    Decompose(violated, violated, by_row_);
    for (int i = 0; i < m; ++i) h[i] = Abs(h[i]) < kInf ? h[i] : 0;
    const double residue = ResidueOf(h);
    double forced = 0, bounds = TypicalOf(h, units.rows, by_row_);
    const double cost = TypicalOf(problem.c, units.columns, by_column_);
    LiftRelaxation();
    for (int i = 0; i < m; ++i) {
      if (!(Abs(violated[i]) > residue)) continue;
      double reach = Abs(violated[i]) * units.rows[i];
      if (relaxation.IsSoft(i) && units.curvature > 0)  // it pulls only so hard
        reach =
            Min(reach, Max(relaxation.limits[i] / units.rows[i], cost) / units.curvature);
      forced = Max(forced, reach);
    }
    // What passed for residues may be the data, beside loose bounds. Then aim between them.
    if (Largest(violated) > 0) bounds = Min(bounds, shared::SPREAD);
    const double free = Quotient(cost, units.curvature);
    const auto either = [](double a, double b) { return a > 0 ? a : b; };
    const double primal =
        either(forced, either(Min(free, bounds), either(Max(free, bounds), 1)));
    const double dual = Max(cost, forced * units.curvature);
    units.primal = Rounded(primal);
    const double smoothing = Largest(relaxation.smoothing),
                 pull = smoothing * smoothing / primal;
    units.dual = Rounded(either(dual, either(primal * units.curvature, either(pull, 1))));
    // No product s y is less than the smoothing's square.
    const double growth = smoothing / Sqrt(units.primal * units.dual);
    if (growth > 1) {
      units.primal *= Rounded(growth);
      units.dual *= Rounded(growth);
    }
  }

  // In the user's units.
  void LiftRelaxation() const {
    const Relaxation& given = problem.relaxation;
    if (given.has_smoothing)
      lifting.Map(Side::kCone, problem.slopes, given.smoothing, relaxation.smoothing);
    if (given.has_limits)
      lifting.Map(Side::kCone, problem.slopes, given.limits, relaxation.limits);
  }

  // The data in the present units.
  void Restate() {
    const Array columns = units.columns;
    const double ratio = units.primal / units.dual;
    P.SetScaled([&](int i) { return columns[i] * ratio; }, problem.P, columns);
    for (int j = 0; j < problem.n; ++j) c[j] = columns[j] * problem.c[j] / units.dual;
    lifting.Map(Side::kCone, problem.slopes, problem.b, h);
    no_bound_ = shared::NO_BOUND;
    for (int i = 0; i < m; ++i) {
      if (!(Abs(h[i]) < kInf)) continue;
      h[i] = Min(h[i] * units.rows[i] / units.primal, kLoosest);
      no_bound_ = Max(no_bound_, 2 * h[i]);
    }
    for (int i = 0; i < m; ++i) h[i] = Abs(h[i]) < kInf ? h[i] : no_bound_;
    for (int i = lifting.real_inequalities; i < lifting.inequalities; ++i) h[i] = 1;
    LiftRelaxation();
    const double per_width = 1 / (Sqrt(units.primal) * Sqrt(units.dual));
    for (int i = 0; i < relaxation.limits.count; ++i) {
      relaxation.smoothing[i] *= per_width;
      relaxation.limits[i] =
          Min(relaxation.limits[i] / (units.rows[i] * units.dual), kLoosest);
    }
  }

  static constexpr double kLoosest = 1e100;  // whose square does not overflow

  const Array row_squares_, column_squares_, by_row_, by_column_, from_p_, by_entry_;
  double no_bound_ = shared::NO_BOUND;
};

}  // namespace
}  // namespace esoc
