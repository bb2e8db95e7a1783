# The CUDA back end, where there is an nvcc. docs/gpus.md lists the settings.
#
# nvcc is called directly, as CMake's CUDA language does not know the layout of NVIDIA's wheels.
if(DEFINED ENV{SIMULI_CUDA} AND NOT "$ENV{SIMULI_CUDA}")
  return()
endif()
if("$ENV{SIMULI_PIP_NVCC}")
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import nvidia; print(';'.join(f'{p}/cu13/bin' for p in nvidia.__path__))"
    OUTPUT_VARIABLE WHEEL_FOLDERS OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  find_program(NVCC nvcc PATHS ${WHEEL_FOLDERS} NO_DEFAULT_PATH NO_CACHE REQUIRED)
else()
  find_program(NVCC nvcc PATHS ENV CUDA_HOME /usr/local/cuda PATH_SUFFIXES bin NO_CACHE)
endif()
set(NVCC_VERSION "")
if(NVCC)
  execute_process(COMMAND "${NVCC}" --version OUTPUT_VARIABLE NVCC_VERSION)
endif()
if(NOT NVCC_VERSION MATCHES "release 1[2-9]")
  if("$ENV{SIMULI_CUDA}")
    message(FATAL_ERROR "SIMULI_CUDA is set and there is no nvcc 12 or 13: set SIMULI_PIP_NVCC=1")
  endif()
  message(STATUS "No nvcc 12 or 13, so only the CPU kernels are built")
  return()
endif()

# nvcc itself knows where its toolkit is, even behind a wrapper script.
execute_process(COMMAND "${NVCC}" --dryrun -c none.cu ERROR_VARIABLE PLAN OUTPUT_QUIET)
string(REGEX MATCH "#\\$ TOP=([^\n]*)" _ "${PLAN}")
set(TOOLKIT "${CMAKE_MATCH_1}")
find_library(CUDART cudart_static HINTS "${TOOLKIT}" PATH_SUFFIXES lib64 lib NO_CACHE REQUIRED)
find_path(CUDA_INCLUDE cuda_runtime.h HINTS "${TOOLKIT}/include" NO_CACHE REQUIRED)

execute_process(COMMAND "${NVCC}" --list-gpu-code OUTPUT_VARIABLE KNOWN)
string(REGEX MATCHALL "[0-9]+" KNOWN "${KNOWN}")
include(architectures.cmake)
choose_architectures("${KNOWN}")
message(STATUS "CUDA kernels: ${CODES}")

foreach(name binning compositing elementwise)
  set(object "${CMAKE_CURRENT_BINARY_DIR}/${name}.o")
  add_custom_command(
    OUTPUT "${object}"
    COMMAND "${NVCC}" -c "${CMAKE_CURRENT_SOURCE_DIR}/${name}.cu" -o "${object}" ${CODES}
            --options-file "${CMAKE_CURRENT_SOURCE_DIR}/nvcc.options"
            -I "${PROJECT_SOURCE_DIR}/xla_ffi" -MD -MF "${object}.d"
    DEPENDS ${name}.cu nvcc.options
    DEPFILE "${object}.d"
    VERBATIM)
  list(APPEND OBJECTS "${object}")
endforeach()

add_back_end(cuda module.cc ${OBJECTS})
list(JOIN ARCHITECTURES " " NAMES)
target_compile_definitions(cuda PRIVATE SIMULI_CUDA_ARCHITECTURES="${NAMES}")
target_include_directories(cuda SYSTEM PRIVATE "${CUDA_INCLUDE}")
target_link_libraries(cuda PRIVATE "${CUDART}" ${CMAKE_DL_LIBS} rt pthread)
target_link_options(cuda PRIVATE -Wl,--exclude-libs,ALL)
