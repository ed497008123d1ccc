# cmake -S . -B build && cmake --build build && build/cable
cmake_minimum_required(VERSION 3.20)
project(cable LANGUAGES C CXX)

set(MODEL luo_rudy_1991 CACHE STRING "A CellML file, or the name of a bundled model")
set(METHOD auto CACHE STRING "The method that advances the cells")
option(NATIVE "Use this processor's vector instructions" ON)

execute_process(COMMAND cellml-compile --cmake-dir OUTPUT_VARIABLE cellml_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(cellml_compile REQUIRED HINTS "${cellml_dir}")

cellml_compile_add_library(cell MODEL "${MODEL}" METHOD "${METHOD}")
if(NATIVE)
  target_compile_options(cell PRIVATE -march=native)
endif()

add_executable(cable cable.cpp)
target_compile_features(cable PRIVATE cxx_std_11)
target_link_libraries(cable PRIVATE cell)
