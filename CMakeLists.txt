cmake_minimum_required(VERSION 3.24)
project(simuli_jax LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.14 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import jaxlib, pathlib; print(pathlib.Path(jaxlib.__file__).parent / 'include')"
  OUTPUT_VARIABLE XLA_INCLUDE_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

add_library(common INTERFACE)
target_include_directories(common INTERFACE xla_ffi)
target_include_directories(common SYSTEM INTERFACE "${XLA_INCLUDE_DIR}")
# Records are also read as arrays of their lane type.
target_compile_options(common INTERFACE
  $<$<COMPILE_LANGUAGE:CXX>:-Wall -fno-strict-aliasing -fno-math-errno -ffp-contract=fast>
  $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-maybe-uninitialized -Wno-uninitialized -Wno-psabi>)
# Records of vectors are over GCC's usual limits, past which it copies them through memory.
target_compile_options(common INTERFACE
  $<$<COMPILE_LANG_AND_ID:CXX,GNU>:--param=sra-max-scalarization-size-Ospeed=4096>)

# Each back end is the module simuli_jax._native.<name>.kernels.
function(add_back_end name)
  Python_add_library(${name} MODULE WITH_SOABI ${ARGN})
  target_link_libraries(${name} PRIVATE common pybind11::headers)
  set_target_properties(${name} PROPERTIES OUTPUT_NAME kernels
    LIBRARY_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/${name}")
  install(TARGETS ${name} LIBRARY DESTINATION simuli_jax/_native/${name})
endfunction()

add_library(cpu_module OBJECT xla_ffi/cpu/module.cc)
target_link_libraries(cpu_module PRIVATE common pybind11::headers Python::Module)

function(add_cpu_back_end name)
  add_back_end(${name} xla_ffi/cpu/kernels.cc $<TARGET_OBJECTS:cpu_module>)
  target_compile_options(${name} PRIVATE ${ARGN})
endfunction()

add_cpu_back_end(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  # Generic tuning copies records with string instructions, which is slower on AMD too.
  set(AVX2 -mavx2 -mfma -mbmi -mpopcnt -mtune=icelake-server
           "$<$<CXX_COMPILER_ID:GNU>:-fschedule-insns$<SEMICOLON>-fsched-pressure>")
  add_cpu_back_end(avx2 ${AVX2})
  add_cpu_back_end(avx512 ${AVX2} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
endif()

add_subdirectory(xla_ffi/cuda)
