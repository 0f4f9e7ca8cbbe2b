// What the sparse algebra knows of a problem from its pattern alone. plan/ works it out,
// once for all problems that share the pattern.
#pragma once

#include <cstdint>

namespace esoc {

// Compressed rows, each in the order of its columns.
struct Pattern {
  int count = 0;
  const int* starts = nullptr;
  const int* columns = nullptr;
};

// Consecutive rows of the triangular factor that share their columns. They are stored as a
// matrix of `width` rows and `height` columns, of which the first are the rows' own.
struct Supernode {
  int first, width, height;
  int columns;  // where they begin in Elimination::columns
  int values;   // where they begin in the factor
};

constexpr int kWidestSupernode = 48;  // so that its rows stay in the cache

// How to factorize a symmetric matrix. Its rows are numbered in the order of elimination.
struct Elimination {
  int size = 0, supernode_count = 0, value_count = 0, tallest = 0;
  const Supernode* supernodes = nullptr;
  const int* columns = nullptr;
  const int* row_starts = nullptr;  // in the factor, for each row
  // A supernode updates the row that each of its later columns names. In the row of column
  // a, column b is at places[place_starts[supernode.columns + a] + b].
  const int* place_starts = nullptr;
  const int* places = nullptr;

  // Each entry above the diagonal, and its place in the factor.
  int edge_count = 0;
  const int *edge_rows = nullptr, *edge_columns = nullptr, *edge_targets = nullptr;
};

// The matrix of the linearized conditions has a node for each variable, for each lifted
// row, two for each second order cone, and two for each running sum. Its edges come in this
// order: P above its diagonal, G, two for each row of a cone, two for each sum, and the
// links.
struct Structure {
  Pattern P, A, G;
  const int *p_slots = nullptr, *a_slots = nullptr;  // of each given entry; -1 for padding
  const int* term_slots = nullptr;  // in G, of each entry of A that ForEachTerm brings up

  // A lifted row that is a partial sum holds its last term, and a link to the row before.
  int link_count = 0;
  const int *link_rows = nullptr, *link_sources = nullptr;

  const int* positions = nullptr;  // of each node, in the order of elimination
  Elimination elimination;
};

}  // namespace esoc
