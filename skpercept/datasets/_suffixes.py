"""File extensions that promise sound."""

_AUDIO = "aac ac3 aif aifc aiff alac amr ape au bwf caf dts eac3 flac m4a m4b mka mp1 mp2 mp3 mpc"
_MORE_AUDIO = "oga ogg opus rf64 snd sph spx tta w64 wav wave weba wma wv"
_VIDEO = "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv ts webm wmv"
_RAW = "al alaw g711 g722 gsm mulaw pcm pcma pcmu raw sln sln16 ul ulaw"
_SUFFIXES = tuple(f".{word}" for word in f"{_AUDIO} {_MORE_AUDIO} {_VIDEO}".split())
RAW_SUFFIXES = tuple(f".{word}" for word in _RAW.split())


def has_audio_suffix(name: str) -> bool:
    """Whether a name ends like an audio or a video file's."""
    return name.lower().endswith(_SUFFIXES)
