// Where the factor of a sparse symmetric matrix is nonzero, and how each part updates the
// rest.
//
// The elimination tree and its uses are in Liu, "The role of elimination trees in sparse
// factorization" (1990).
#pragma once

#include "../host.h"
#include "patterns.h"

namespace esoc {
namespace {

// Each node's position in an order that saves fill. Nodes with very many neighbours would
// slow the search for it, so they come last. With no host, so do the first nodes.
inline Ints PositionsFor(const Places& edges, int size) {
  constexpr double kCrowded = 10;  // times the root of the size, as AMD has it
  Ints degrees(size), positions(size), among_others(size);
  for (int k = 0; k < edges.count(); ++k)
    ++degrees[edges.rows[k]], ++degrees[edges.columns[k]];
  const auto is_crowded = [&](int node) {
    return degrees[node] > kCrowded * std::sqrt(size);
  };
  int others = 0;
  for (int node = 0; node < size; ++node)
    among_others[node] = is_crowded(node) ? -1 : others++;
  Places kept;
  for (int k = 0; k < edges.count(); ++k)
    kept.Add(among_others[edges.rows[k]], among_others[edges.columns[k]]);
  const CompressedRows graph(kept, others, others);
  Ints found(others);
  if (graph.columns.empty() ||
      !OrderOnHost(others, graph.starts.data(), graph.columns.data(), found.data()))
    std::iota(found.rbegin(), found.rend(), 0);
  for (int node = 0, last = others; node < size; ++node)
    positions[node] = is_crowded(node) ? last++ : found[among_others[node]];
  return positions;
}

// Of a factor. Past these, nobody needs to know by how much.
struct Budget {
  double entries, multiplications;

  bool operator==(const Budget& other) const {
    return entries == other.entries && multiplications == other.multiplications;
  }
};

class Symbolic {
 public:
  // The counts that tell the work and the memory.
  double entries = 0;    // of the factor
  double scattered = 0;  // updates that go through a list of places
  double multiplications = 0;
  double bytes = 0;  // of this description
  bool fits = true;

  // `positions` may change to an order with the same fill. If the factor does not fit the
  // budget, the counts stop there, and nothing more may be asked.
  Symbolic(const Places& edges, Ints& positions, Budget budget) : size_(positions.size()) {
    FindTree(Below(edges, positions));
    const Ints renumbered = Postorder();
    for (int& position : positions) position = renumbered[position];
    const CompressedRows below = Below(edges, positions);
    FindTree(below);
    CountColumns(below, budget);
    if (!fits) return;
    FindSupernodes();
    FindColumns(below);
    CountPlaces();
  }

  // Takes the memory that `bytes` has announced.
  Elimination Complete(const Places& edges, const Ints& positions) {
    FindPlaces();
    for (int k = 0; k < edges.count(); ++k) {
      const auto [i, j] =
          std::minmax(positions[edges.rows[k]], positions[edges.columns[k]]);
      edges_.Add(i, j);
      edge_targets_.push_back(row_starts_[i] + PlaceIn(supernodes_[owners_[i]], j));
    }
    const int tallest = 1 + *std::max_element(counts_.begin(), counts_.end());
    return {size_,
            int(supernodes_.size()),
            int(entries),
            tallest,
            supernodes_.data(),
            columns_.data(),
            row_starts_.data(),
            place_starts_.data(),
            places_.data(),
            edges_.count(),
            edges_.rows.data(),
            edges_.columns.data(),
            edge_targets_.data()};
  }

 private:
  // For each row, its entries to the left of the diagonal.
  CompressedRows Below(const Places& edges, const Ints& positions) const {
    Places below;
    for (int k = 0; k < edges.count(); ++k) {
      const auto [i, j] =
          std::minmax(positions[edges.rows[k]], positions[edges.columns[k]]);
      below.Add(j, i);
    }
    return {below, size_, size_};
  }

  // A root's parent is the size.
  void FindTree(const CompressedRows& below) {
    parents_.assign(size_, size_);
    Ints ancestors(size_, size_);
    for (int row = 0; row < size_; ++row) {
      below.ForEachIn(row, [&](int node) {
        while (node < row) {
          const int next = std::exchange(ancestors[node], row);
          if (next == size_) parents_[node] = row;
          node = next;
        }
      });
    }
  }

  // New numbers, with which each subtree is consecutive and siblings keep their order.
  Ints Postorder() const {
    Ints sizes(size_ + 1, 1), numbers(size_ + 1), free_below(size_ + 1);
    for (int node = 0; node < size_; ++node) sizes[parents_[node]] += sizes[node];
    free_below[size_] = size_ - 1;
    for (int node = size_ - 1; node >= 0; --node) {
      numbers[node] = free_below[parents_[node]];
      free_below[parents_[node]] -= sizes[node];
      free_below[node] = numbers[node] - 1;
    }
    return numbers;
  }

  // Row i of L holds the nodes on the tree's paths from the matrix's entries up to i.
  void CountColumns(const CompressedRows& below, Budget budget) {
    counts_.assign(size_, 0);
    Ints seen_by(size_, -1);
    for (int row = 0; row < size_ && fits; ++row) {
      int64_t found = 1, products = 0;
      below.ForEachIn(row, [&](int node) {
        for (; node < row && seen_by[node] != row; node = parents_[node], ++found) {
          seen_by[node] = row;
          products += ++counts_[node];
        }
      });
      entries += found;
      multiplications += products;
      fits = entries <= budget.entries && multiplications <= budget.multiplications;
    }
  }

  void FindSupernodes() {
    owners_.resize(size_);
    for (int row = 0; row < size_; ++row) {
      const bool joins = row > 0 && parents_[row - 1] == row &&
                         counts_[row - 1] == counts_[row] + 1 &&
                         supernodes_.back().width < kWidestSupernode;
      if (!joins) supernodes_.push_back({row, 0, counts_[row] + 1, 0, 0});
      ++supernodes_.back().width;
      owners_[row] = supernodes_.size() - 1;
    }
    entries = 0;
    int columns = 0;
    for (Supernode& node : supernodes_) {
      node.columns = std::exchange(columns, columns + node.height);
      node.values = int(std::min<double>(entries, INT32_MAX));
      entries += double(node.width) * node.height;
      const double later = node.height - node.width;
      scattered += later * (later + 1) / 2;
    }
    columns_.resize(columns);
  }

  void FindColumns(const CompressedRows& below) {
    Ints filled(supernodes_.size()), seen_by(supernodes_.size(), -1);
    const auto add = [&](int owner, int row) {
      seen_by[owner] = row;
      columns_[supernodes_[owner].columns + filled[owner]++] = row;
    };
    for (int row = 0; row < size_; ++row) {
      add(owners_[row], row);
      below.ForEachIn(row, [&](int node) {
        for (int owner = owners_[node]; seen_by[owner] != row;) {
          add(owner, row);
          owner =
              owners_[parents_[supernodes_[owner].first + supernodes_[owner].width - 1]];
        }
      });
    }
  }

  // Calls visit(node, a, is_new) for each later column. A new one names a row of another
  // supernode than the column before it does.
  template <class Visit>
  void ForEachUpdate(Visit visit) const {
    for (const Supernode& node : supernodes_) {
      const int* const columns = &columns_[node.columns];
      for (int a = node.width; a < node.height; ++a)
        visit(node, a, owners_[columns[a]] != owners_[columns[a - 1]]);
    }
  }

  void CountPlaces() {
    ForEachUpdate([&](const Supernode& node, int a, bool is_new) {
      place_count_ += is_new * (node.height - a);
    });
    bytes = sizeof(int) * (place_count_ + 2.0 * columns_.size());
  }

  int PlaceIn(const Supernode& node, int column, int from = 0) const {
    const int* const columns = &columns_[node.columns];
    if (columns[from] == column) return from;
    return std::lower_bound(columns + from, columns + node.height, column) - columns;
  }

  void FindPlaces() {
    for (const Supernode& node : supernodes_) {
      for (int k = 0; k < node.width; ++k)
        row_starts_.push_back(node.values + k * node.height);
    }
    place_starts_.resize(columns_.size());
    places_.reserve(place_count_);
    ForEachUpdate([&](const Supernode& node, int a, bool is_new) {
      const int at = node.columns + a;
      place_starts_[at] = is_new ? int(places_.size()) - a : place_starts_[at - 1];
      const Supernode& target = supernodes_[owners_[columns_[at]]];
      for (int b = a, place = -1; is_new && b < node.height; ++b)
        places_.push_back(place = PlaceIn(target, columns_[node.columns + b], place + 1));
    });
  }

  const int size_;
  Ints parents_, counts_;  // of the entries to the right of each row's diagonal
  std::vector<Supernode> supernodes_;
  Ints owners_;  // each row's supernode
  Ints columns_, row_starts_, place_starts_, places_, edge_targets_;
  Places edges_;
  double place_count_ = 0;
};

}  // namespace
}  // namespace esoc
