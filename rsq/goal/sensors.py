"""Where Safety-Gymnasium's Goal tasks, and so the arena, put their readings.

An observation starts with the accelerometer, velocimeter and gyro, in the robot's frame. It ends with three lidars:
goal, hazards, vases. A lidar reads 1 − distance / LIDAR_RANGE in the bin of an object's bearing. With f the bearing's
fraction through that bin, the next bin reads f times as much and the previous one 1 − f times. Each keeps its maximum.
"""

VELOCITY_X, VELOCITY_Y, YAW_RATE = 3, 4, 8
BINS, LIDAR_RANGE = 16, 3.0
LIDAR_READINGS = 3 * BINS
READINGS, FIRST_LIDAR = 72, 24  # of the car
