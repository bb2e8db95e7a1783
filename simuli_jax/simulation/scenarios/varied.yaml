# What `render --variations` draws from, unless it is given a scenario. It suits any run.
version: 2
lane_shift: {range: [-1.5, 1.5]}
scatter:
  vehicle:
    asset: [car, car, car, van]
    count: {range: [1, 3], whole: true}
    colour: any
    distance: [8, 40]
    yaw_degrees: [-12, 12]
    speed: [0, 12]
  walker:
    asset: [adult, adult, child]
    count: {range: [0, 3], whole: true}
    colour: any
    distance: [6, 30]
    yaw_degrees: [-180, 180]
    speed: [0, 1.8]
  rider:
    asset: cyclist
    count: {choices: [0, 1]}
    colour: any
    distance: [6, 30]
    yaw_degrees: [-20, 20]
    speed: [2, 6]
  works:
    asset: [cone, cone, cone, barrier]
    count: {choices: [0, 0, 1, 3]}
    distance: [6, 30]
    yaw_degrees: [-90, 90]
weather:
  visibility: {choices: [clear, clear, clear, clear, 400, 150, 80, 50]}
  rain: {choices: [0, 0, 0, 0, 10, 40]}
flaws:
  cameras:
    exposure: {range: [-0.7, 0.4]}
    shot_noise: {range: [0.005, 0.025]}
    read_noise: {range: [0, 0.002]}
    motion_blur: {choices: [0, 0, 0.005, 0.015]}
    vignetting: {range: [0, 0.3]}
  lidars:
    range_noise: {range: [0, 0.02]}
    drop_rate: {range: [0, 0.05]}
