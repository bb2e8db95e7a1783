"""A ROS 2 node, in the real rclpy, that brakes from a cloud. It prints what it heard at its end.

It answers with twists and with paths by turns.
"""

import json

import numpy as np
import rclpy
from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry, Path
from rclpy.time import Time
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

rclpy.init()
node = rclpy.create_node(
    "braking", parameter_overrides=[rclpy.Parameter("use_sim_time", value=True)]
)
heard = {"clouds": 0}
outs = [
    node.create_publisher(Path, "/planning/path", 1),
    node.create_publisher(Twist, "/cmd_vel", 1),
]


def on_cloud(cloud):
    heard["clouds"] += 1
    rows = np.frombuffer(cloud.data, "u1").reshape(cloud.width, cloud.point_step)
    x, y, z = rows[:, :12].copy().view("<f4").T
    ahead = np.sort(x[(x > 1) & (np.abs(y) < 1) & (z > -1.4) & (z < 0)])
    speed = float(min(6, np.sqrt(8 * max(0, ahead[4] - 6)))) if len(ahead) > 4 else 6.0
    if is_twist := heard["clouds"] % 2:
        (answer := Twist()).linear.x = speed
    else:
        answer, now = Path(), Time.from_msg(cloud.header.stamp).nanoseconds + 50_000_000
        answer.header.stamp, answer.header.frame_id = cloud.header.stamp, "base_link"
        for step in range(20):
            (point := PoseStamped()).pose.position.x = speed * step / 5
            point.header.stamp = Time(nanoseconds=now + step * 200_000_000).to_msg()
            answer.poses.append(point)
    outs[is_twist].publish(answer)


def note(kind, topic, read):
    node.create_subscription(kind, topic, lambda m: heard.setdefault(topic, read(m)), 10)


node.create_subscription(PointCloud2, "/lidar/points", on_cloud, 1)
note(Image, "/front/image_raw", lambda m: [m.width, m.encoding, len(m.data)])
note(CameraInfo, "/front/camera_info", lambda m: m.k[0])
note(Odometry, "/odom", lambda m: [m.child_frame_id, m.twist.twist.linear.x])
note(Path, "/route", lambda m: m.poses[10].pose.position.x)
while not heard["clouds"] or node.count_publishers("/lidar/points"):
    rclpy.spin_once(node, timeout_sec=0.1)
    if "tf" not in heard and heard["clouds"]:
        heard["tf"] = [
            i.topic_type
            for t in ("/tf", "/tf_static")
            for i in node.get_publishers_info_by_topic(t)
        ]
print(json.dumps(heard | {"clock": node.get_clock().now().nanoseconds / 1e9}))
