"""A live ROS 2 stack as the policy. It speaks DDS itself, so it needs no ROS."""
