// What one thread holds to work on a task's problems, one after another.
#pragma once

#include "../algebra/dense_algebra.h"
#include "../algebra/face_system.h"
#include "../algebra/sparse_algebra.h"

namespace esoc {
namespace {

class Worker {
 public:
  Worker(Memory& memory, const ConicTask& task, const Lifting& lifting,
         const Structure* structure)
      : task_(task),
        memory_(memory),
        problem_(memory, task, lifting, structure),
        form_(memory, problem_),
        algebra_(structure
                     ? *static_cast<Algebra*>(new (room_) SparseAlgebra(memory, form_))
                     : *new (room_) DenseAlgebra(memory, form_)),
        face_system_(memory, form_, algebra_) {}
  Worker(const Worker&) = delete;
  ~Worker() { algebra_.~Algebra(); }

  bool has_run_out() const { return algebra_.HasRunOut(); }

 private:
  static constexpr size_t kRoom = sizeof(SparseAlgebra) > sizeof(DenseAlgebra)
                                      ? sizeof(SparseAlgebra)
                                      : sizeof(DenseAlgebra);
  alignas(SparseAlgebra) alignas(DenseAlgebra) char room_[kRoom];

 protected:
  const ConicTask& task_;
  Memory& memory_;
  Problem problem_;
  StandardForm form_;
  Algebra& algebra_;
  FaceSystem face_system_;
};

}  // namespace
}  // namespace esoc
