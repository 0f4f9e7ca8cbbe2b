// The solver's working space.
#pragma once

#include <cstdlib>
#include <cstring>

namespace esoc {
namespace {

// Hands out zeroed arrays, and frees them all at its end.
class Memory {
 public:
  Memory() = default;
  Memory(const Memory&) = delete;
  ~Memory() { Release(); }

  void Release() {
    while (Chunk* const chunk = last_) {
      last_ = chunk->previous;
      std::free(chunk);
    }
  }

  // Null if memory has run out.
  template <class T>
  T* Take(size_t count) {
    const size_t bytes = (count * sizeof(T) + kAlignment - 1) / kAlignment * kAlignment;
    if (!last_ || last_->used + bytes > last_->capacity) {
      const size_t capacity = bytes > kChunkBytes ? bytes : kChunkBytes;
      auto* const chunk = (Chunk*)std::malloc(sizeof(Chunk) + kAlignment + capacity);
      has_run_out_ |= !chunk;
      if (!chunk) return nullptr;
      *chunk = {last_, 0, capacity};
      last_ = chunk;
    }
    last_->used += bytes;
    return (T*)std::memset(last_->Start() + last_->used - bytes, 0, bytes);
  }

  // Between problems, so that nothing of one can reach the next.
  void Clear() {
    for (Chunk* each = last_; each; each = each->previous) {
      std::memset(each->Start(), 0, each->used);
    }
  }

  bool has_run_out() const { return has_run_out_; }

 private:
#if defined(ESOC_SANITIZE)  // which sees an overrun only at the end of an allocation
  static constexpr size_t kChunkBytes = 0, kAlignment = 8;
#else
  static constexpr size_t kChunkBytes = 64 << 10, kAlignment = 32;
#endif

  struct Chunk {
    Chunk* previous;
    size_t used, capacity;

    char* Start() { return (char*)(((size_t)(this + 1) + kAlignment) & -kAlignment); }
  };

  Chunk* last_ = nullptr;
  bool has_run_out_ = false;
};

}  // namespace
}  // namespace esoc
