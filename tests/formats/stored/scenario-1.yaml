version: 1
name: "factory"
dt: 0.05
continuous: true
agents:
  - name: "crane"
    A: [[0.0, 1.0, 0.0, 0.0], [0.0, -0.5, 2.0, 0.0], [0.0, 0.0, 0.0, 1.0], [0.0, 0.25, -5.9, -0.1]]
    B: [[0.0], [1.0], [0.0], [-0.5]]
    C: {"crane": [[1.0, 0.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0]]}
    cost: {"normal": 1.0, "secure": 12.0}
    noise: {"process": 0.002, "measurement": 0.01}
    x0: [1.0, 0.0, 0.1, 0.0]
    reference: {"x0": [4.0, 0.0, 0.0, 0.0]}
    states: ["position", "speed", "swing", "swing_rate"]
    units: ["m", "m/s", "rad", "rad/s"]
  - name: "cart"
    A: [[0.0, 1.0], [0.0, -0.8]]
    B: [[0.0], [1.0]]
    C: {"cart": [[1.0, 0.0], [0.0, 1.0]]}
    cost: {"normal": 1.0, "secure": 9.0}
    noise: {"process": 0.002, "measurement": 0.01}
    x0: [-2.0, 0.0]
    reference: {"x0": [3.0, 0.0]}
    states: ["position", "speed"]
    units: ["m", "m/s"]
  - name: "oven"
    A: [[-0.1]]
    B: [[0.5]]
    C: {"oven": [[1.0]]}
    cost: {"normal": 1.0, "secure": 4.0}
    noise: {"process": 0.02, "measurement": 0.1}
    x0: [20.0]
    reference: {"x0": [60.0], "input": [[12.0]]}
    states: ["temperature"]
    units: ["K"]
  - name: "camera"
    C: {"crane": [[1.0, 0.0, 0.0, 0.0]], "cart": [[-1.0, 0.0]]}
    cost: {"normal": 1.0, "secure": 5.0}
    noise: {"measurement": 0.02}
links: [["crane", "camera"], ["cart", "oven"], ["cart", "camera"]]
budget: 22.0
attacks:
  - agents: ["crane"]
    kind: "bias"
    start: 6
    size: [2, 0]
    delay: 50
simulation: {"steps": 8, "seed": 0, "noise": "uniform"}
