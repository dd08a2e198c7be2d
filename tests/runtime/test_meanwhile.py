from cdajax.runtime.meanwhile import before_compiling, meanwhile


def test_work_waits_for_a_compilation_and_is_then_done_once():
    done = []
    with meanwhile(lambda: done.append("never")):
        pass
    with meanwhile(lambda: done.append("outer")), meanwhile(lambda: 1 / 0), meanwhile(lambda: done.append("inner")):
        assert done == []
        for _ in range(2):
            before_compiling(lambda: done.append("lowered"))
    assert done == ["lowered", "inner", "outer"]
