from streamhhj import runtime

runtime.prepare()
