// From each projected entry, the step that reaches it, as in the optimizer's _lattice.py.
#pragma once

#include "factor_block.h"

namespace esoc {
namespace {

template <class T>
class Steps {
 public:
  explicit Steps(const Block<T>& block)
      : block_(block), rises_(block.Scratch(Block<T>::kRises)) {}

  // A step that rounding spoils ends above an x, and nearer to zero than a u.
  void ReplaceTargets(const Section& section) {
    if (marked_ != &section || marked_rows_ != block_.rows) Mark(section);
    const T *const origin = block_.origin, *const sum = block_.input;
    const T *const change = block_.change, *const rises = rises_;
    T* const output = block_.output;
    for (int64_t i = 0, count = block_.rows * block_.width; i < count; i += L) {
      const V start = Load(origin + i), target = Load(output + i);
      const V nearest = Max(start, -start) == kInfinity<T> ? V{} : target - start;
      const V reached = start + nearest;
      const V upward = target < 0 ? Splat<T>(1) : Load(rises + i);  // 1 or -1
      const Mask<T> shrinks = ((Mask<T>)upward ^ (Mask<T>)nearest) >> (8 * sizeof(T) - 1);
      const V beyond = (V)((Mask<T>)nearest + (shrinks | 1));
      const V step = upward * reached < upward * target ? beyond : nearest;
      Store(target == Load(sum + i) ? Load(change + i) : step, output + i);
    }
  }

 private:
  using V = Vector<T>;
  static constexpr int L = kLanes<T>;

  // 1 for each entry of an x, and -1 for the others.
  void Mark(const Section& section) {
    for (int64_t i = 0; i < block_.width; i += L) Store(Splat<T>(-1), rises_ + i);
    for (int i = 0; i < section.families; ++i) {
      const Family& family = block_.task.families[section.first_family + i];
      for (int k = 0; k < family.factors; ++k) {
        const Factor factor = block_.task.factors[family.first_factor + k];
        for (int j = 0; j < factor.p; ++j) rises_[factor.start + j] = 1;
      }
    }
    Repeat(rises_, block_.width, block_.rows * block_.width);
    marked_ = &section;
    marked_rows_ = block_.rows;
  }

  const Block<T>& block_;
  T* const rises_;
  const Section* marked_ = nullptr;
  int marked_rows_ = 0;
};

}  // namespace
}  // namespace esoc
