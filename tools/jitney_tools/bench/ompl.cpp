// OMPL's RRT* with Reeds-Shepp curves. It reads what ompl.py writes, and prints each path's length.
// The outline may come as near to a wall as the judge allows, which is nearer than Jitney goes.

#include <ompl/base/spaces/ReedsSheppStateSpace.h>
#include <ompl/geometric/SimpleSetup.h>
#include <ompl/geometric/planners/rrt/RRTstar.h>

#include <fstream>
#include <iostream>

namespace ob = ompl::base;
namespace og = ompl::geometric;

int rows, columns;
double cell, front, rear, half_width, radius, seconds;
std::vector<float> distances;

double distance_at(double x, double y) {
  int row = std::floor(y / cell), column = std::floor(x / cell);
  bool inside = row >= 0 && row < rows && column >= 0 && column < columns;
  return inside ? distances[row * columns + column] : 0;
}

bool is_clear(const ob::State *state) {
  auto pose = state->as<ob::SE2StateSpace::StateType>();
  double cos = std::cos(pose->getYaw()), sin = std::sin(pose->getYaw()), half = (front + rear) / 2;
  double x = pose->getX() + (front - half) * cos, y = pose->getY() + (front - half) * sin;
  double reach = std::hypot(half, half_width) + cell, room = distance_at(x, y);
  if (room > reach || room < half_width - cell) return room > reach;
  for (double v = (std::floor((y - reach) / cell) + 0.5) * cell; v < y + reach; v += cell)
    for (double u = (std::floor((x - reach) / cell) + 0.5) * cell; u < x + reach; u += cell)
      if (std::abs(cos * (u - x) + sin * (v - y)) <= half &&
          std::abs(cos * (v - y) - sin * (u - x)) <= half_width && distance_at(u, v) == 0)
        return false;
  return true;
}

int main(int, char **arguments) {
  ompl::msg::noOutputHandler();
  ompl::RNG::setSeed(1);
  std::cin >> rows >> columns >> cell >> front >> rear >> half_width >> radius >> seconds;
  distances.resize(rows * columns);
  std::ifstream(arguments[1], std::ios::binary).read((char *)distances.data(), 4 * rows * columns);
  auto space = std::make_shared<ob::ReedsSheppStateSpace>(radius);
  ob::RealVectorBounds bounds(2);
  bounds.high = {columns * cell, rows * cell};
  space->setBounds(bounds);
  ob::ScopedState<> start(space), goal(space);
  while (std::cin >> start[0] >> start[1] >> start[2] >> goal[0] >> goal[1] >> goal[2]) {
    start.enforceBounds();
    goal.enforceBounds();
    og::SimpleSetup setup(space);
    setup.setStateValidityChecker(is_clear);
    setup.getSpaceInformation()->setStateValidityCheckingResolution(cell / space->getMaximumExtent());
    setup.setStartAndGoalStates(start, goal);
    setup.setPlanner(std::make_shared<og::RRTstar>(setup.getSpaceInformation()));
    setup.solve(seconds);
    std::cout << (setup.haveExactSolutionPath() ? setup.getSolutionPath().length() : NAN) << "\n";
  }
}
