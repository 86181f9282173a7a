# A production cell: a gantry crane, a cart and an oven, watched by a camera that has no state.
# The attacker shifts the crane's position sensor. The budget buys full protection.
#   eigenguard run factory.yaml
version: 1
dt: 0.05
continuous: true
agents:
  - name: crane
    states: [position, speed, swing, swing_rate]
    units: [m, m/s, rad, rad/s]
    A:
      - [0, 1, 0, 0]
      - [0, -0.5, 2, 0]
      - [0, 0, 0, 1]
      - [0, 0.25, -5.9, -0.1]
    B: [0, 1, 0, -0.5]
    C: {crane: [[1, 0, 0, 0], [0, 0, 1, 0]]}      # its own position and swing
    cost: {normal: 1, secure: 12}
    noise: {process: 0.002, measurement: 0.01}
    x0: [1, 0, 0.1, 0]
    reference: {x0: [4, 0, 0, 0]}

  - name: cart
    states: [position, speed]
    units: [m, m/s]
    A: [[0, 1], [0, -0.8]]
    B: [0, 1]
    C: {cart: [[1, 0], [0, 1]]}                   # its wheel encoder
    cost: {normal: 1, secure: 9}
    noise: {process: 0.002, measurement: 0.01}
    x0: [-2, 0]
    reference: {x0: [3, 0]}

  - name: oven
    states: [temperature]                         # above the room's
    units: [K]
    A: -0.1
    B: 0.5
    C: {oven: 1}
    cost: {normal: 1, secure: 4}
    noise: {process: 0.02, measurement: 0.1}
    x0: 20
    reference: {x0: 60, input: 12}                # the heat that holds 60 K

  - name: camera                                  # sees the gap between crane and cart
    C: {crane: [1, 0, 0, 0], cart: [-1, 0]}
    cost: {normal: 1, secure: 5}
    noise: {measurement: 0.02}

links: [[crane, camera], [camera, cart], [cart, oven]]
budget: 22
attacks:
  - {agents: [crane], kind: bias, size: [2, 0], start: 400}
simulation: {steps: 1200, seed: 0}
