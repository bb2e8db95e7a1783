"""The fields of AlpaSim's messages that we use, numbered as in its API 0.54.

Only numbers and types go on the wire, so messages of one shape share a class. Enums are int32.
"""

from types import SimpleNamespace

from simuli_jax.io.protobuf import message_classes

API_VERSION = {"major": 0, "minor": 54, "patch": 0}
_FOCAL = "1:cx:double 2:cy:double 3:fx:double 4:fy:double 5:radial:double*"
_MESSAGES = {
    "Empty": "",
    "Name": "1:name:string",
    "Names": "1:names:string*",
    "ApiVersion": "1:major:uint32 2:minor:uint32 3:patch:uint32",
    "Version": "1:name:string 2:git_hash:string 3:api:ApiVersion",
    "Vector": "1:x:float 2:y:float 3:z:float",
    "Quaternion": "1:w:float 2:x:float 3:y:float 4:z:float",
    "Pose": "1:position:Vector 2:rotation:Quaternion",
    "PoseAtTime": "1:pose:Pose 2:time:fixed64",
    "Trajectory": "1:poses:PoseAtTime*",
    "DynamicState": "1:angular_velocity:Vector 2:velocity:Vector 3:acceleration:Vector "
    "4:angular_acceleration:Vector",
    # Cameras.
    "Linear": "1:c:double 2:d:double 3:e:double",
    "FTheta": "1:cx:double 2:cy:double 3:reference:int32 4:to_angle:double* 5:to_radius:double* "
    "6:max_angle:double 7:linear:Linear",
    "Pinhole": f"{_FOCAL} 6:tangential:double* 7:thin_prism:double*",
    "Fisheye": f"{_FOCAL} 6:max_angle:double",
    "CameraSpec": "2:ftheta:FTheta 3:pinhole:Pinhole 4:fisheye:Fisheye 5:name:string "
    "7:height:uint32 8:width:uint32 9:shutter:int32 10:windscreen:Empty",
    "Camera": "1:spec:CameraSpec 2:rig_from_camera:Pose 3:name:string",
    "Cameras": "1:cameras:Camera*",
    # egodriver.EgodriverService
    "Vehicle": "3:cameras:Camera*",
    "RolloutSpec": "1:vehicle:Vehicle",
    "Session": "1:session:string 2:seed:fixed64 4:scene:Name 5:spec:RolloutSpec",
    "CameraImage": "2:start:fixed64 3:end:fixed64 4:data:bytes 5:camera:string",
    "ImageObservation": "1:session:string 3:image:CameraImage",
    "EgoMotion": "1:session:string 3:trajectory:Trajectory 5:states:DynamicState*",
    "Route": "1:waypoints:Vector* 2:time:fixed64",
    "RouteRequest": "1:session:string 3:route:Route",
    "DriveRequest": "1:session:string 3:now:fixed64 4:query:fixed64",
    # Field 3 holds a pickle, which is never read.
    "DriveReply": "2:trajectory:Trajectory 4:terminate:bool",
    # nre.grpc.protos.sensorsim.SensorsimService
    "PosePair": "1:start:Pose 2:end:Pose",
    "DynamicObject": "1:track:string 2:poses:PosePair",
    "ImageRequest": "1:scene:string 2:height:uint32 3:width:uint32 4:spec:CameraSpec "
    "5:start:fixed64 6:end:fixed64 7:poses:PosePair 8:objects:DynamicObject* 9:format:int32 "
    "10:quality:float",
    "ImageReply": "1:data:bytes",
    "BatchItem": "1:camera:string 2:request:ImageRequest",
    "BatchRequest": "1:items:BatchItem*",
    "BatchResult": "1:camera:string 2:result:ImageReply 3:success:bool 4:error:string",
    "BatchReply": "1:items:BatchResult*",
    "LidarRequest": "1:scene:string 3:start:fixed64 4:end:fixed64 5:poses:PosePair "
    "6:objects:DynamicObject*",
    "LidarReply": "1:points:float* 2:intensities:float* 3:count:uint32 4:point_buffer:bytes "
    "5:intensity_buffer:bytes",
    "AggregatedRequest": "1:images:ImageRequest* 2:sweeps:LidarRequest*",
    "AggregatedReply": "1:images:ImageReply* 2:sweeps:LidarReply*",
    "AvailableTrajectory": "2:trajectory:Trajectory",
    "Trajectories": "1:trajectories:AvailableTrajectory*",
    "LoadedScene": "1:scene:string 2:loaded:uint64 3:reusable:uint64",
    "LoadedScenes": "1:scenes:LoadedScene* 2:capacity:uint64",
}
wire = SimpleNamespace(**message_classes(_MESSAGES, "proto3"))
