cmake_minimum_required(VERSION 3.18...3.30)
project(gpu_mimo LANGUAGES NONE)

# Without a toolchain the package still installs, and runs on NumPy.
macro(skip_native reason)
  if("$ENV{GPU_MIMO_REQUIRE_NATIVE}")
    message(FATAL_ERROR "Cannot build the native back end: ${reason}")
  endif()
  message(WARNING "Not building the native back end: ${reason}. gpu_mimo will run on NumPy.")
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  skip_native("no C++ compiler was found")
endif()
enable_language(CXX)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang|IntelLLVM")
  skip_native("the kernels need the vector extensions of GCC or Clang")
endif()
find_package(Python 3.10 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  skip_native("Python's development headers were not found")
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(package ${CMAKE_CURRENT_SOURCE_DIR}/gpu_mimo)
include_directories(${package})

# native/backend.py computes the same digest, to notice a build that is older than its sources.
file(GLOB_RECURSE files CONFIGURE_DEPENDS ${package}/*.[ch]pp)
list(SORT files)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${files})
foreach(file IN LISTS files)
  file(SHA256 ${file} one)
  string(APPEND digests ${one})
endforeach()
string(SHA256 digest ${digests})

# A top-level module, so that a checkout which shadows the installed package still finds it.
nanobind_add_module(_gpu_mimo_native NOMINSIZE ${package}/_extension/module.cpp
  ${package}/_backends/native/kernels/pool.cpp)
target_compile_definitions(_gpu_mimo_native PRIVATE SOURCE_DIGEST="${digest}")
target_link_libraries(_gpu_mimo_native PRIVATE Threads::Threads)

function(add_kernels isa)
  add_library(${isa} OBJECT ${package}/_extension/kernels.cpp)
  set_target_properties(${isa} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(${isa} PRIVATE ISA=${isa})
  target_compile_options(${isa} PRIVATE -O3 -ffp-contract=fast -fno-math-errno -Wall ${ARGN})
  target_link_libraries(_gpu_mimo_native PRIVATE ${isa})
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES arm)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  target_compile_definitions(_gpu_mimo_native PRIVATE HAVE_X86_KERNELS)
endif()

install(TARGETS _gpu_mimo_native LIBRARY DESTINATION .)
