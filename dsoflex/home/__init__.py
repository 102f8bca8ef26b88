"""The household side: a home's devices and its energy management system (HEMS).

Power is in kW, positive into the home. A *schedule* holds each device's power, [device, step];
a *trajectory* (`x_kw`) is its sum over the devices, [step].
"""
