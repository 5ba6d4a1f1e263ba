"""The published tables of Zanni, Assaad and Soleymani, to set beside ours.

"Age of Information Optimization for Status Updates in Integrated Sensing and Communication Systems"
"""

TRUNCATION_GAMMAS = (0.5, 0.7, 0.85, 0.9, 0.95)
# By the tolerance per slot.
TRUNCATION_LEVELS = {
    1.0: (1, 4, 12, 22, 59),
    0.5: (2, 6, 16, 29, 72),
    0.1: (5, 10, 26, 44, 104),
    0.05: (6, 12, 31, 51, 117),
    0.01: (8, 17, 41, 66, 149),
    0.005: (9, 19, 45, 73, 162),
    0.001: (11, 23, 55, 88, 194),
}

# By the cap: the seconds for Whittle's index and for AWIP's, and the saving in percent.
TIMING = {
    10: (2.773, 1.040, 62.5),
    20: (14.32, 3.421, 76.1),
    30: (39.22, 7.637, 80.5),
    40: (95.13, 13.97, 85.3),
    50: (179.7, 23.81, 86.7),
}

SMALL_SCALE_POLICIES = ("whittle", "awip", "greedy", "random")
# By the cap: J_DP, then those policies' gaps in percent.
SMALL_SCALE = {
    10: (4.354528, 0.00, 0.00, 9.37, 11.22),
    12: (4.354903, 0.00, 0.00, 9.36, 11.21),
    15: (4.354907, 0.00, 0.00, 9.36, 11.21),
}
