cmake_minimum_required(VERSION 3.18)
project(esoc_jax LANGUAGES NONE)

option(ESOC_TEST "Build the kernel's own test instead of the library" OFF)
option(ESOC_SANITIZE "Build it with the sanitizers" OFF)
option(ESOC_WERROR "Make warnings errors" OFF)

set(wish "$ENV{ESOC_KERNEL}")
if(NOT wish MATCHES "^(|auto|skip|require)$")
  message(FATAL_ERROR "ESOC_KERNEL=${wish} is unknown. Choose auto, skip or require.")
elseif(ESOC_TEST OR wish STREQUAL "require")
  set(on_failure FATAL_ERROR)
  set(outcome "and it is required")
elseif(wish STREQUAL "skip")
  message(STATUS "ESOC_KERNEL=skip: installing without the native kernel.")
  return()
else()
  set(on_failure WARNING)
  set(outcome "so esoc-jax is installed without it")
endif()

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
# The kernel is written in the vector extensions of GCC and Clang.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC
   OR NOT "cxx_std_17" IN_LIST CMAKE_CXX_COMPILE_FEATURES)
  message(${on_failure} "No GCC or Clang with C++17 can build the native kernel, ${outcome}.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(source_dir ${CMAKE_CURRENT_SOURCE_DIR}/esoc_jax)
set(kernel_dir ${source_dir}/_backends/native/src)
set(solver_dir ${source_dir}/solvers/src)
set(header ${CMAKE_BINARY_DIR}/generated/shared_constants.h)
include(cmake/constants.cmake)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${constants_file})
include_directories(${source_dir} ${CMAKE_BINARY_DIR}/generated)
# Membership of the dual cone relies on a sum and its terms being rounded alike, which
# fused multiply-adds would undo. Vectors are read as their numbers, and as bits.
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=off -fno-math-errno
                    -fno-strict-aliasing)
# The kernel unrolls by hand. -O3 would make it no faster, and take half as long again. -O1
# would save a quarter of the time, but slow the narrowest rows by a tenth.
string(REPLACE -O3 -O2 CMAKE_CXX_FLAGS_RELEASE "${CMAKE_CXX_FLAGS_RELEASE}")
if(ESOC_WERROR)
  add_compile_options(-Werror)
endif()
if(ESOC_SANITIZE)
  add_compile_definitions(ESOC_SANITIZE)
  add_compile_options(-Og -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# Planning is the same on every processor, and runs once for a pattern.
set(sources ${source_dir}/_library/variants.cc ${solver_dir}/plan/plan.cc ${solver_dir}/host.cc)
set_source_files_properties(${solver_dir}/plan/plan.cc PROPERTIES COMPILE_DEFINITIONS
                                                                  ESOC_VECTOR_BYTES=16)
find_package(Threads REQUIRED)
macro(add_variant name vector_bytes)
  add_compile_definitions(ESOC_HAS_${name})
  foreach(real float double)
    add_library(${name}_${real} OBJECT EXCLUDE_FROM_ALL ${kernel_dir}/kernel.cc)
    target_compile_definitions(${name}_${real} PRIVATE ESOC_VARIANT=${name} ESOC_REAL=${real}
                                                       ESOC_VECTOR_BYTES=${vector_bytes})
    target_compile_options(${name}_${real} PRIVATE ${ARGN} -fno-exceptions)
    list(APPEND sources $<TARGET_OBJECTS:${name}_${real}>)
  endforeach()
  # The solver's rows are too short for vectors of more than four doubles.
  set(solver_bytes ${vector_bytes})
  if(solver_bytes GREATER 32)
    set(solver_bytes 32)
  endif()
  add_library(${name}_conic OBJECT EXCLUDE_FROM_ALL ${solver_dir}/solver.cc)
  target_compile_definitions(${name}_conic PRIVATE ESOC_VARIANT=${name}
                                                   ESOC_VECTOR_BYTES=${solver_bytes})
  # It reads no number as another type, and its sparse loops gain from knowing so.
  target_compile_options(${name}_conic PRIVATE ${ARGN} -ffp-contract=fast -fstrict-aliasing)
  list(APPEND sources $<TARGET_OBJECTS:${name}_conic>)
endmacro()

# Only the compiler knows its target. GCC for Windows misaligns the AVX registers that it
# spills (GCC bug 54412).
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) || (!defined(__clang__) && (defined(_WIN32) || defined(__CYGWIN__)))
  #error
  #endif
  int main() { return __builtin_cpu_supports(\"avx2\"); }" ESOC_TARGET_HAS_AVX)

set(wanted "$ENV{ESOC_INSTRUCTIONS}")
if(NOT wanted MATCHES "^(|local|all|baseline|avx2|avx512)$")
  message(FATAL_ERROR "ESOC_INSTRUCTIONS=${wanted} is unknown. "
                      "Choose local, all, baseline, avx2 or avx512.")
elseif(NOT ESOC_TARGET_HAS_AVX)
  set(wanted baseline)
elseif(wanted STREQUAL "all" OR (wanted STREQUAL "" AND CMAKE_CROSSCOMPILING))
  set(wanted baseline avx2 avx512)
elseif(wanted MATCHES "^(|local)$")
  try_run(failed compiled ${CMAKE_BINARY_DIR} ${source_dir}/_library/local_instructions.cc
          RUN_OUTPUT_VARIABLE wanted)
  if(NOT compiled OR failed)
    set(wanted baseline)
  elseif(ESOC_TEST AND wanted STREQUAL "avx512") # the test takes all that can run here
    list(APPEND wanted avx2 baseline)
  elseif(ESOC_TEST)
    list(APPEND wanted baseline)
  endif()
endif()
message(STATUS "Building the kernel for: ${wanted}")
if(baseline IN_LIST wanted)
  add_variant(baseline 16) # SSE2 or NEON
endif()
if(avx2 IN_LIST wanted)
  add_variant(avx2 32 -mavx2 -mf16c -mfma)
endif()
if(avx512 IN_LIST wanted)
  add_variant(avx512 64 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma)
endif()

if(ESOC_TEST)
  add_library(tested STATIC ${sources})
  foreach(test kernel_test conic_test)
    add_executable(${test} tests/backends/native/${test}.cc)
    target_compile_options(${test} PRIVATE -O2) # the expected values take most of the time
    target_link_libraries(${test} PRIVATE tested Threads::Threads)
  endforeach()
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
add_library(esoc_kernel MODULE EXCLUDE_FROM_ALL ${source_dir}/_library/exports.cc ${sources})
target_include_directories(esoc_kernel SYSTEM PRIVATE ${jaxlib_dir}/include)
target_link_libraries(esoc_kernel PRIVATE Threads::Threads)
set_target_properties(esoc_kernel PROPERTIES PREFIX "lib" SUFFIX ".so")

# The build step cannot fail softly, so the install step compiles.
install(CODE "
  execute_process(
    COMMAND \"${CMAKE_COMMAND}\" --build \"${CMAKE_BINARY_DIR}\" --config \"$<CONFIG>\"
            --target esoc_kernel --parallel
    RESULT_VARIABLE failed)
  if(failed)
    message(${on_failure} \"The compiler failed on the native kernel, ${outcome}.\")
  else()
    file(INSTALL \"$<TARGET_FILE:esoc_kernel>\" TYPE MODULE
         DESTINATION \"\${CMAKE_INSTALL_PREFIX}/esoc_jax/_backends/native\")
  endif()")
