#pragma once

#include <string>

// A greeting for `name`.
std::string greet(const std::string& name);
