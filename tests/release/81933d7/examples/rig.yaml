# A 190° fisheye, an Ouster OS1-128 and a solid-state pattern.
version: 1
cameras:
  fisheye:
    lens: {model: ftheta, cx: 319.5, cy: 319.5, polynomial: [0, 193], max_angle: 1.658}
    width: 640
    height: 640
    readout: 0.02
    mount: {position: [1.5, 0, 1.8]}
lidars:
  ouster:
    model: os1_128
    mount: {position: [0.5, 0, 2.0]}
  solid_state:
    model: rosette
    mount: {position: [1.5, 0, 1.7], pitch_degrees: 3}
