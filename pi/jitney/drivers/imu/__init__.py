"""The MPU-6050 family and the BNO055, from registers to a yaw rate."""
