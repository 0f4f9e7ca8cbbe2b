// What one thread holds to work on a task's problems, one after another.
#pragma once

#include "face_system.h"

namespace esoc {
namespace {

class Worker {
 public:
  Worker(Memory& memory, const ConicTask& task, const Lifting& lifting)
      : task_(task),
        memory_(memory),
        problem_(memory, task, lifting),
        form_(memory, problem_),
        weighted_system_(memory, form_),
        face_system_(memory, form_, weighted_system_) {}

  bool has_run_out() const { return weighted_system_.has_run_out(); }

 protected:
  const ConicTask& task_;
  Memory& memory_;
  Problem problem_;
  StandardForm form_;
  WeightedSystem weighted_system_;
  FaceSystem face_system_;
};

}  // namespace
}  // namespace esoc
