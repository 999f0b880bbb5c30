# Controls for the synthetic herring.

# Priors: 0 uniform, 1 normal, 2 lognormal, 3 beta, 4 gamma.
# start   lower   upper  phase  prior  p1     p2
  -1.05   -4      1      2      1      -1.05  0.3    # log_m
  5.5     0       12     1      0      0      0      # log_rinit
  5.5     0       12     1      0      0      0      # log_rbar
  5.7     0       12     2      0      0      0      # log_r0
  1.4     -2      5      2      1      1.4    0.5    # log_compensation
  2.8     0.1     100    -1     0      0      0      # recruitment_precision

1   # maturity blocks
# a50   a95   phase  last year
  3.5   5.5   -1     2020

1           # M is constant within blocks; 2 would be a spline
2           # phase of the M deviations
2           # blocks
2005 2020   # their last years

1   # selectivity blocks
# gear  type  a50   spread  age nodes  year nodes  phase  first  last
  1     1     4.5   0.7     0          0           2      1991   2020

6         # controls
0.90718   # 1 tonnes in a short ton
1         # 2 conditioned on effort; 0 would be on catch
10000     # 3 no fishing below this forecast
0.2       # 4 largest harvest rate
20000     # 5 denominator of the harvest rate
0.2       # 6 SD of the M deviations

999
