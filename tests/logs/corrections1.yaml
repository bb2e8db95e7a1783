version: 1
trajectory: poses.txt
boxes: boxes.csv
cameras:
  front:
    mount: {position: [0.6, 0, 1.6]}
    lens: {model: pinhole, fx: 42, fy: 42, cx: 31.5, cy: 17.5}
    readout: 0.03
    delay: -1700000000
    own_vehicle_rows: 3
lidars:
  lidar:
    delay: -1700000000
    period: 0.1
    compensated: false
