"""Named tuples of arrays that kernels pass to each other as one pointer.

numba would pass each array as seven or more arguments, and a model holds dozens. That is slow to compile,
and slow to call.
"""

from typing import Any, TypeVar

from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing import templates

_Class = TypeVar("_Class", bound=type)


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        super().__init__(name=f"reference({target})")
        self.target = target

    @property
    def mangling_args(self) -> Any:
        """Keeps the names in the machine code short. numba adds a number that tells versions apart."""
        return self.target.instance_class.__name__, ()


@extending.register_model(_Reference)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@extending.unbox(_Reference)
def _unbox(reference: _Reference, value: Any, unboxing: Any) -> Any:
    native = unboxing.unbox(reference.target, value)

    def release() -> None:
        if unboxing.context.enable_nrt:
            unboxing.context.nrt.decref(unboxing.builder, reference.target, native.value)

    pointer = cgutils.alloca_once_value(unboxing.builder, native.value)
    return extending.NativeValue(pointer, native.is_error, release)


@templates.infer_getattr
class _FieldTypes(templates.AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:  # type: ignore[override]
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@extending.lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    # No store can change the tuple, so the read may leave a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return imputils.impl_ret_borrowed(context, builder, reference.target[index], value)


def by_reference(named_tuple: _Class) -> _Class:
    """Kernels can then read its fields by name, but cannot make, unpack or return one."""

    @extending.typeof_impl.register(named_tuple)
    def _typeof(value: Any, context: Any) -> _Reference:
        return _Reference(extending.typeof_impl.dispatch(tuple)(value, context))

    return named_tuple
