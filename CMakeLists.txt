cmake_minimum_required(VERSION 3.18)
project(esoc_jax LANGUAGES NONE)

option(ESOC_SANITIZE "Build the sanitized kernel test instead of the library" OFF)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
# The kernel is written in the vector extensions of GCC and Clang.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "Neither GCC nor Clang found: installing without the native kernel.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(source_dir ${CMAKE_CURRENT_SOURCE_DIR}/esoc_jax/_backends/native/src)
include_directories(${source_dir})
# Membership of the dual cone relies on a sum and its terms being rounded alike, which
# fused multiply-adds would undo.
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=off -fno-math-errno)
if(ESOC_SANITIZE)
  add_compile_options(-Og -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

set(sources ${source_dir}/variants.cc)
macro(add_variant name vector_bytes)
  add_library(${name} OBJECT ${source_dir}/kernel.cc)
  target_compile_definitions(${name} PRIVATE ESOC_VARIANT=${name}
                                             ESOC_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${name} PRIVATE ${ARGN})
  list(APPEND sources $<TARGET_OBJECTS:${name}>)
endmacro()

add_variant(baseline 16) # SSE2 or NEON
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_compile_definitions(ESOC_X86_VARIANTS)
  add_variant(avx2 32 -mavx2)
  add_variant(avx512 64 -mavx512f -mavx512dq -mavx512bw -mavx512vl)
endif()

if(ESOC_SANITIZE)
  add_executable(kernel_test tests/backends/native/kernel_test.cc ${sources})
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
add_library(esoc_kernel MODULE ${source_dir}/ffi.cc ${sources})
target_include_directories(esoc_kernel SYSTEM PRIVATE ${jaxlib_dir}/include)
set_target_properties(esoc_kernel PROPERTIES PREFIX "lib" SUFFIX ".so")
install(TARGETS esoc_kernel LIBRARY DESTINATION esoc_jax/_backends/native)
