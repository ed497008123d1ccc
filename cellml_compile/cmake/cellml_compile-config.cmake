# What find_package(cellml_compile) loads. `cellml-compile --cmake-dir` prints this folder.
#
#   cellml_compile_add_library(<target> MODEL <file or bundled name> [METHOD <method>] [NAME <prefix>]
#                              [DT <step>] [EXPOSE <constant>...] [EXPOSE_ANNOTATED] [ARGUMENTS <word>...]
#                              [LANGUAGE C|CUDA|OPENCL])
#
# adds a static library with a model's solver. Whatever links it can include <prefix>.h, or for CUDA <prefix>.cu.h.
# OpenCL is compiled as a program runs: that gets <prefix>.cl.h, and the kernels' path as <prefix>_OPENCL_FILE.

if(CMAKE_VERSION VERSION_LESS 3.20)
  set(cellml_compile_FOUND FALSE)
  set(cellml_compile_NOT_FOUND_MESSAGE "cellml-compile needs CMake 3.20 or later, for depfiles")
  return()
endif()

# The command of the Python environment that holds this file comes before any other on the PATH.
find_program(CELLML_COMPILE_EXECUTABLE cellml-compile
  HINTS "${CMAKE_CURRENT_LIST_DIR}/../../../../../bin" "${CMAKE_CURRENT_LIST_DIR}/../../../../Scripts"
  DOC "The cellml-compile command")
if(NOT CELLML_COMPILE_EXECUTABLE)
  set(cellml_compile_FOUND FALSE)
  set(cellml_compile_NOT_FOUND_MESSAGE
    "The command cellml-compile was not found. Put it on the PATH, or set CELLML_COMPILE_EXECUTABLE.")
  return()
endif()

if(NOT CMAKE_C_COMPILER_LOADED)
  enable_language(C)
endif()

cmake_policy(PUSH)
cmake_policy(VERSION 3.20...3.31)

function(cellml_compile_add_library target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "EXPOSE_ANNOTATED" "MODEL;METHOD;NAME;DT;LANGUAGE" "EXPOSE;ARGUMENTS")
  set(call "cellml_compile_add_library(${target})")
  if(DEFINED arg_UNPARSED_ARGUMENTS)
    message(FATAL_ERROR "${call}: cannot read \"${arg_UNPARSED_ARGUMENTS}\". "
      "It takes one MODEL, METHOD, NAME, DT and LANGUAGE, the switch EXPOSE_ANNOTATED, and lists for EXPOSE and ARGUMENTS.")
  endif()
  foreach(keyword IN ITEMS MODEL METHOD NAME DT LANGUAGE)
    if(keyword IN_LIST arg_KEYWORDS_MISSING_VALUES)
      message(FATAL_ERROR "${call}: ${keyword} needs a value")
    endif()
  endforeach()
  if(NOT DEFINED arg_MODEL)
    message(FATAL_ERROR "${call}: MODEL is needed")
  endif()
  if(NOT DEFINED arg_NAME)
    string(MAKE_C_IDENTIFIER "${target}" arg_NAME)
  endif()
  if(NOT arg_NAME MATCHES "^[A-Za-z][A-Za-z0-9_]*$")
    message(FATAL_ERROR "${call}: \"${arg_NAME}\" cannot start the names of C functions. "
      "Give a NAME with a letter, then letters, digits and underscores.")
  endif()

  string(TOLOWER "${arg_LANGUAGE}" language)
  if(NOT DEFINED arg_LANGUAGE OR language STREQUAL "c")
    set(language c)
    set(code .c)
    set(header .h)
  elseif(language STREQUAL "opencl")
    set(code .cl)
    set(header .cl.h)
  elseif(language STREQUAL "cuda")
    set(code .cu)
    set(header .cu.h)
    if(NOT CMAKE_CUDA_COMPILER_LOADED)
      message(FATAL_ERROR "${call}: LANGUAGE CUDA needs CUDA among the project's languages, or enable_language(CUDA)")
    endif()
  else()
    message(FATAL_ERROR "${call}: LANGUAGE must be C, CUDA or OPENCL, not \"${arg_LANGUAGE}\"")
  endif()

  # A bare word that is no file names a bundled model. Any other file may also be one that the build makes.
  cmake_path(ABSOLUTE_PATH arg_MODEL OUTPUT_VARIABLE model)
  set(depends "${model}")
  if(arg_MODEL MATCHES "^[A-Za-z0-9_]+$" AND (NOT EXISTS "${model}" OR IS_DIRECTORY "${model}"))
    set(model "${arg_MODEL}")
    set(depends "")
  endif()

  set(words "")
  if(DEFINED arg_METHOD)
    list(APPEND words "--method=${arg_METHOD}")
  endif()
  if(DEFINED arg_DT)
    list(APPEND words "--dt=${arg_DT}")
  endif()
  foreach(constant IN LISTS arg_EXPOSE)
    list(APPEND words "--expose=${constant}")
  endforeach()
  if(arg_EXPOSE_ANNOTATED)
    list(APPEND words "--expose-annotated")
  endif()

  # CMake's Makefiles add each depfile to what they knew. An import that is gone would then be out of date for ever.
  set(forget "")
  if(CMAKE_GENERATOR MATCHES "Make")
    set(forget COMMAND "${CMAKE_COMMAND}" -E rm -f
      "${CMAKE_CURRENT_BINARY_DIR}/CMakeFiles/${target}.dir/compiler_depend.internal")
  endif()

  set(folder "${CMAKE_CURRENT_BINARY_DIR}/cellml_generated/${target}")
  set(stem "${folder}/${arg_NAME}")
  add_custom_command(
    OUTPUT "${stem}${code}" "${stem}${header}"
    COMMAND "${CELLML_COMPILE_EXECUTABLE}" "${model}" ${words} ${arg_ARGUMENTS}
            --source-only "--language=${language}" "--name=${arg_NAME}" "--output=${folder}"
    ${forget}
    DEPENDS ${depends}
    DEPFILE "${stem}${code}.d"
    COMMENT "Generating ${arg_NAME}${code} from its CellML model"
    VERBATIM)

  if(language STREQUAL "opencl")
    add_library(${target} INTERFACE "${stem}${code}" "${stem}${header}")
    target_include_directories(${target} INTERFACE "$<BUILD_INTERFACE:${folder}>")
    target_compile_definitions(${target} INTERFACE "$<BUILD_INTERFACE:${arg_NAME}_OPENCL_FILE=\"${stem}${code}\">")
    return()
  endif()
  add_library(${target} STATIC "${stem}${code}" "${stem}${header}")
  target_include_directories(${target} PUBLIC "$<BUILD_INTERFACE:${folder}>")
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON UNITY_BUILD OFF)
  if(language STREQUAL "cuda")
    return()
  endif()
  if(NOT WIN32)
    target_link_libraries(${target} PRIVATE m)
  endif()
  # The step is written for an optimiser, in every configuration, and is wrong under -ffast-math.
  target_compile_options(${target} PRIVATE -O2 -fno-fast-math -fno-math-errno -ffp-contract=fast)
endfunction()

cmake_policy(POP)
