# Builds the same kernels as setup.py, with a site's compiler and flags, and installs the package:
#
#   cmake -S . -B build/cmake -DCMAKE_C_FLAGS=-march=native -DCMAKE_INSTALL_PREFIX=PREFIX
#   cmake --build build/cmake --parallel && cmake --install build/cmake
#
# PREFIX/bin/hpcda then runs it. The Python needs Cython and the dependencies in pyproject.toml.
cmake_minimum_required(VERSION 3.18)
project(hpcda LANGUAGES C)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)

execute_process(COMMAND "${Python_EXECUTABLE}" -c "import Cython, scipy"
                RESULT_VARIABLE missing OUTPUT_QUIET ERROR_QUIET)
if(missing)
  message(FATAL_ERROR "${Python_EXECUTABLE} lacks Cython or SciPy. Install them, or name another "
                      "Python with -DPython_EXECUTABLE=PATH.")
endif()
if(CMAKE_C_FLAGS MATCHES "fast-math|-Ofast|unsafe-math|finite-math|associative-math")
  message(FATAL_ERROR "Remove fast-math from CMAKE_C_FLAGS: the kernels mark masked values with "
                      "NaN, and rely on the order of their sums.")
endif()
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

set(HPCDA_PYTHON_DIR "lib/python${Python_VERSION_MAJOR}.${Python_VERSION_MINOR}/site-packages"
    CACHE STRING "Where the package goes, under the prefix")

set(kernels "${CMAKE_CURRENT_SOURCE_DIR}/cython_kernels")
file(GLOB sources CONFIGURE_DEPENDS "${kernels}/*.pyx")
foreach(source IN LISTS sources)
  get_filename_component(name "${source}" NAME_WE)
  file(GLOB included CONFIGURE_DEPENDS "${kernels}/${name}/*.pxi")
  file(GLOB vectorised CONFIGURE_DEPENDS "${kernels}/${name}/*.c")
  add_custom_command(
    OUTPUT "${name}.c"
    COMMAND "${Python_EXECUTABLE}" -m cython -3 --module-name "hpcda._kernels.${name}"
            -X boundscheck=False,wraparound=False,initializedcheck=False,cdivision=True
            -I "${kernels}" -o "${name}.c" "${source}"
    DEPENDS "${source}" ${included}
    VERBATIM)
  Python_add_library(${name} MODULE WITH_SOABI "${name}.c" ${vectorised})
  target_include_directories(${name} PRIVATE "${kernels}")
  # setup.py says why.
  target_compile_options(${name} PRIVATE -ffp-contract=off -fno-math-errno -fno-trapping-math)
  target_link_libraries(${name} PRIVATE m)
  install(TARGETS ${name} DESTINATION "${HPCDA_PYTHON_DIR}/hpcda/_kernels")
endforeach()

install(DIRECTORY hpcda DESTINATION "${HPCDA_PYTHON_DIR}"
        PATTERN "__pycache__" EXCLUDE PATTERN "*.so" EXCLUDE)

file(CONFIGURE OUTPUT hpcda @ONLY CONTENT [[#!@Python_EXECUTABLE@
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "@HPCDA_PYTHON_DIR@"))
from hpcda.cli.main import main

sys.exit(main())
]])
install(PROGRAMS "${CMAKE_CURRENT_BINARY_DIR}/hpcda" DESTINATION bin)
