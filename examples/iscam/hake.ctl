# Controls for the synthetic hake.

7   # leading parameters
# Priors: 0 uniform, 1 normal, 2 lognormal, 3 beta, 4 gamma.
# start   lower   upper  phase  prior  p1     p2
  7.5     2       14     3      0      0      0      # log_r0
  0.75    0.2     1      3      3      6.5    3.5    # steepness
  -1.47   -4      0      2      1      -1.47  0.1    # log_m
  7.2     2       14     1      0      0      0      # log_rbar
  7.2     2       14     1      0      0      0      # log_rinit
  0.25    0.01    0.99   -1     0      0      0      # rho
  1.25    0.05    20     4      4      3      1.6    # precision

# fishery  survey
  1        1      # selectivity type: logistic
  3.5      2.0    # age at 50%
  0.6      0.6    # spread
  0        0      # age nodes
  0        0      # year nodes
  2        2      # phase
  0        0      # weight on curvature
  0        0      # weight on a dome

1   # surveys
0   # prior on q: none
0   # its mean, on the log scale
1   # its SD

0      # 1  verbose
1      # 2  Beverton-Holt
0.1    # 3  catch SD in the early phases
0.03   # 4  catch SD
0      # 5  the first year's ages are estimated
0      # 6  pool ages at or below this proportion
0.2    # 7  mean F
0.1    # 8  its SD in the early phases
2      # 9  its SD
-1     # 10 phase of the M walk
0.1    # 11 its SD
6      # 12 its nodes
0      # 13 spawning time
1      # 14 multivariate logistic ages

999
