# The quadruple tank, at its non-minimum-phase operating point. Two gauges read the lower tanks, and
# both are secure. Each pump fills one lower tank and the upper tank above the other. Whoever takes
# both pumps can fill one upper tank and drain the other, and no gauge will show it.
# The figures are those of K. H. Johansson, "The quadruple-tank process: a multivariable laboratory
# process with an adjustable zero", IEEE Transactions on Control Systems Technology 8(3), 2000.
# Levels are in cm and inputs in volts, both from the operating point. The noise and costs are ours.
#   eigenguard run tanks.yaml
version: 1
dt: 2
continuous: true
threat: actuators
lasting: true
entries: exact
agents:
  - name: pump1
    states: [tank1, tank4]
    units: [cm, cm]
    A: {pump1: [[-0.01582, 0], [0, -0.01782]], pump2: [[0, 0.02563], [0, 0]]}
    B: [0.04822, 0.05593]
    cost: {secure: 3}
  - name: pump2
    states: [tank2, tank3]
    units: [cm, cm]
    A: {pump2: [[-0.01094, 0], [0, -0.02563]], pump1: [[0, 0.01782], [0, 0]]}
    B: [0.03496, 0.07755]
    cost: {secure: 3}
  - {name: gauge1, C: {pump1: [0.5, 0]}}
  - {name: gauge2, C: {pump2: [0.5, 0]}}
links: [[pump1, gauge1], [pump2, gauge2], [gauge1, gauge2]]
secure: [gauge1, gauge2]
noise: {process: 0.002, measurement: 0.01}
simulation: {steps: 170}
