# The five-vehicle platoon of Shinohara, Johansson and Sandberg.
# An attacker zeroes the sensors of v2 and v4. The budget decides which vehicles to secure.
#   eigenguard run platoon.yaml
version: 1
platoon:
  vehicles: 5
  tau: [0.8, 0.65, 0.5, 0.4, 0.3]     # engine lag of each vehicle, s
  K: [1, 2, 1]                        # feedback gain; leave it out for LQR
  x0:                                 # position (m), speed (m/s), acceleration (m/s^2)
    - [200, 10, 0]
    - [100, 8, 0]
    - [50, 6, 0]
    - [20, 4, 0]
    - [0, 2, 0]
  estimate0: [0, 0, 0]                # nobody knows where anyone is at first
budget: 150                           # a vehicle costs 1, or 30 when secured
estimator: {kind: consensus, rounds: 5}
attacks:
  - {agents: [v2, v4], kind: zero, start: 1}
simulation: {steps: 3000, seed: 0}
