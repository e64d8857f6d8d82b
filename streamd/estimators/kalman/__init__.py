"""A Kalman filter that corrects its own covariance, and tells a broken sensor from a wrong model.

After J. Korbicz, "State estimation in discrete-time distributed parameter systems under incomplete
priori information about the system". Equation numbers in this package are that paper's.
"""
