"""One family of errors. Each message gives the cause and the cure."""


class PlantguardError(Exception):
    """Something the user can put right."""


class InputError(PlantguardError):
    """A plant file, log, scenario, recording or argument cannot be used."""


class DesignError(PlantguardError):
    """The data allow no safe design."""


class DesignFileError(PlantguardError):
    """A design file is damaged, too new, or fails verification."""


class LinkError(PlantguardError):
    """The rig or the network cannot be used as asked."""


class ToolchainError(PlantguardError):
    """The C kernel cannot be built on this machine."""
