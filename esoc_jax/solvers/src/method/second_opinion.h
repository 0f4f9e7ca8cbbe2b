// Has Clarabel solve the problem, through Python.
#pragma once

#include "../host.h"
#include "referee.h"

namespace esoc {
namespace {

class SecondOpinion {
 public:
  struct Reply {
    Status claim;
    int steps;
  };

  SecondOpinion(Memory& memory, const StandardForm& form)
      : form_(form),
        problem_(form.problem),
        units_(memory, Room(problem_.n), Room(problem_.m)),
        given_(memory, Room(problem_.n), Room(problem_.m)) {}

  // Sets the lifted point, or the half of it that is a certificate. If Clarabel cannot be
  // reached the point is NaN.
  Reply Ask(int effort, int max_steps, const Iterate& point) {
    const ConicTask& task = problem_.task;
    form_.UsersUnits(units_);
    Question question = {task.n,
                         task.m,
                         task.block_count,
                         task.is_single,
                         effort,
                         max_steps,
                         task.blocks,
                         problem_.P.View(),
                         problem_.A.View(),
                         problem_.c.data,
                         problem_.b.data,
                         problem_.ScaledSlopes(units_.rows).data,
                         units_.rows.data,
                         units_.columns.data,
                         units_.primal,
                         units_.dual,
                         given_.x.data,
                         given_.y.data,
                         Status::kOutOfSteps,
                         0};
    if (!AskClarabel(question)) Fill(given_.x, kNan<double>);
    Lift(question.claim, point);
    return {question.claim, question.steps};
  }

 private:
  int Room(int count) const {
    return problem_.task.asks_clarabel == AsksClarabel::kNever ? 0 : count;
  }

  void Lift(Status claim, const Iterate& point) const {
    const Array x = given_.x, y = given_.y, s = given_.s;
    const bool is_ray = claim == Status::kUnbounded,
               is_empty = claim == Status::kInfeasible;
    for (int j = 0; j < problem_.n; ++j)
      x[j] *= is_empty ? 0 : units_.columns[j] * units_.primal;
    problem_.A.Multiply(x, s);
    for (int i = 0; i < problem_.m; ++i) {
      y[i] *= is_ray ? 0 : units_.rows[i] * units_.dual;
      s[i] = problem_.IsMasked(i) ? kInf : (is_ray || is_empty ? 0 : problem_.b[i]) - s[i];
    }
    form_.FromAnywhere(given_, point);
  }

  const StandardForm& form_;
  const Problem& problem_;
  Units units_;
  const Iterate given_;
};

}  // namespace
}  // namespace esoc
