# Writes the solvers' constants, whose home is in Python, into the C++ header ${header}.
set(constants_file ${CMAKE_CURRENT_LIST_DIR}/../esoc_jax/solvers/_constants.py)
file(READ ${constants_file} text)
string(REGEX MATCHALL "\n[A-Z][A-Z0-9_]* = [^#\n]*" definitions "${text}")
string(JOIN "" text ${definitions})
string(REGEX REPLACE "\n([A-Z0-9_]+) = \\(([^)]*)\\)" "\nconstexpr double \\1[] = {\\2};"
                     text "${text}")
string(REGEX REPLACE "\n([A-Z0-9_]+ = [^\n]*)" "\nconstexpr auto \\1;" text "${text}")
file(CONFIGURE OUTPUT ${header} CONTENT "#pragma once\nnamespace esoc::shared {${text}\n}\n")
