# Nine vehicles with front and rear radar, and too little money for full protection.
# Two secure vehicles give security index 3, so one attacked vehicle can be found and corrected.
#   eigenguard run resilient.yaml
version: 1
platoon: {vehicles: 9, radar: both}
budget: 70                            # two secure vehicles cost 67 in all, three 96
attacks:
  - {agents: [v5], kind: zero, start: 1000}
simulation: {steps: 3000, seed: 0}
