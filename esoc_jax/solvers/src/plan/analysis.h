// All that follows from a pattern, up to the order of elimination and the work that it
// takes.
#pragma once

#include <mutex>

#include "symbolic.h"

namespace esoc {
namespace {

// What makes two problems share an analysis.
struct Outline {
  Ints shape;  // n, m, and the blocks
  Places P, A;

  bool operator==(const Outline& other) const {
    return shape == other.shape && A == other.A && P == other.P;
  }
};

class Analysis {
 private:
  Places links_;

 public:
  const Outline outline;

 private:
  const CompressedRows P_, A_, G_;
  const Places edges_;
  Ints positions_;

 public:
  const Budget budget;
  Symbolic symbolic;

  Analysis(Outline given, const ConicTask& task, const Lifting& lifting, Budget budget)
      : outline(std::move(given)),
        P_(outline.P, task.n, task.n),
        A_(outline.A, task.m, task.n),
        G_(LiftedPlaces(lifting, A_, links_), lifting.rows, lifting.columns),
        edges_(Edges(lifting)),
        positions_(Positions(lifting)),
        budget(budget),
        symbolic(edges_, positions_, budget) {}

  // Counts that ran to their end serve any budget.
  bool Serves(Budget other) const { return symbolic.fits || budget == other; }

  int nodes() const { return positions_.size(); }
  int edges() const { return edges_.count(); }

  // Only an analysis that gets used pays for this.
  const Structure& Completed() {
    std::call_once(completed_, [&] {
      structure_ = {P_.View(),
                    A_.View(),
                    G_.View(),
                    P_.slots.data(),
                    A_.slots.data(),
                    G_.slots.data(),
                    links_.count(),
                    links_.rows.data(),
                    links_.columns.data(),
                    positions_.data(),
                    symbolic.Complete(edges_, positions_)};
    });
    return structure_;
  }

 private:
  // In the order that Structure gives.
  Places Edges(const Lifting& lifting) const {
    const NodeNumbers node = NodesOf(lifting);
    Places edges;
    for (int i = 0; i < P_.rows(); ++i) {
      P_.ForEachIn(i, [&](int j) {
        if (j > i) edges.Add(i, j);
      });
    }
    // The terms of a row that a later one links to belong to the equation of its sum.
    Ints holders(lifting.rows);
    std::iota(holders.begin(), holders.end(), node.Row(0));
    for (int k = 0; k < links_.count(); ++k) holders[links_.columns[k]] = node.Sum(k) + 1;
    for (int i = 0; i < lifting.rows; ++i)
      G_.ForEachIn(i, [&](int j) { edges.Add(j, holders[i]); });
    for (int k = 0; k < lifting.cone_count; ++k) {
      const auto [first, count] = lifting.cones[k];
      for (int i = first; i < first + count; ++i) {
        edges.Add(node.Row(i), node.Cone(k));
        edges.Add(node.Row(i), node.Cone(k) + 1);
      }
    }
    for (int k = 0; k < links_.count(); ++k) {
      edges.Add(node.Sum(k), node.Sum(k) + 1);
      edges.Add(node.Sum(k), node.Row(links_.columns[k]));
    }
    for (int k = 0; k < links_.count(); ++k)
      edges.Add(node.Sum(k), holders[links_.rows[k]]);
    return edges;
  }

  // A cone's two nodes wait for its rows. Earlier, the most compliant direction would swamp
  // the least.
  Ints Positions(const Lifting& lifting) const {
    const NodeNumbers node = NodesOf(lifting);
    const int size = node.Sum(links_.count());
    Ints positions = PositionsFor(edges_, size), order(size);
    for (int k = 0; k < lifting.cone_count; ++k) {
      const int* const rows = &positions[node.Row(lifting.cones[k].first)];
      const int last = *std::max_element(rows, rows + lifting.cones[k].count);
      for (const int each : {node.Cone(k), node.Cone(k) + 1})
        positions[each] = std::max(positions[each], last);
    }
    std::iota(order.begin(), order.end(), 0);
    order = SortedBy(positions, size, order);
    for (int position = 0; position < size; ++position)
      positions[order[position]] = position;
    return positions;
  }

  std::once_flag completed_;
  Structure structure_;
};

}  // namespace
}  // namespace esoc
