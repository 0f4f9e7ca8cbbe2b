// What the conic solver asks of Python. _host.py has the other side.
#pragma once

#include <cstdint>

#include "conic_task.h"

namespace esoc {

// Dense rows that lie `stride` apart if `starts` is null, and else compressed ones.
struct MatrixView {
  const double* values;  // null if there is no matrix
  const int *starts, *columns;
  int64_t stride;
};

// A problem for Clarabel with its units, and room for the answer in those units.
struct Question {
  int32_t n, m, block_count, is_single, effort, max_steps;
  const Block* blocks;
  MatrixView P, A;
  const double *c, *b, *slopes, *rows, *columns;
  double primal, dual;
  double *x, *y;
  Status claim;
  int32_t steps;
};

// Each routine returns whether it succeeded.
struct Host {
  // Gives each node of a graph its position in an order of elimination that saves fill.
  bool (*order)(int32_t size, const int32_t* starts, const int32_t* neighbours,
                int32_t* positions) = nullptr;
  bool (*ask_clarabel)(Question*) = nullptr;
  double memory_bytes = 1e30;  // that one call may take
};

// Which of the optional arrays follow in a call.
struct OptionalArrays {
  bool slopes, smoothing, limits, start;
};

// Reads the numbers that _constants.py gives to operations and flags.
OptionalArrays Configure(ConicTask& task, int64_t operation, int64_t flags);

// Waits until no routine of the former host is running.
void SetHost(const Host& host);
double HostMemoryBytes();

// These return false if there is no host, or it failed.
bool OrderOnHost(int size, const int* starts, const int* neighbours, int* positions);
bool AskClarabel(Question& question);

}  // namespace esoc
