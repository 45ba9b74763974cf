#pragma once

namespace shapes {

inline double square_area(double side) { return side * side; }

}  // namespace shapes
