"""The matrices and constraint rows of a discrete problem, free of finite elements."""
